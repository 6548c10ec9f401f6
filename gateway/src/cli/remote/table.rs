//! Text for a terminal. What users wrote cannot move the cursor, change colours or reorder a line.

use serde_json::Value;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

const MAX_CELL_WIDTH: usize = 80;

/// Controls, and the marks that are invisible or change the direction of text.
fn is_unsafe(letter: char) -> bool {
    letter.is_control()
        || matches!(letter, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// `text` on one line, with escapes for what a terminal would obey.
pub(super) fn printable(text: &str) -> String {
    let words: Vec<_> = text.split_ascii_whitespace().collect();
    let escape =
        |letter: char| if is_unsafe(letter) { letter.escape_unicode().to_string() } else { letter.into() };
    words.join(" ").chars().map(escape).collect()
}

/// The same JSON, with escapes also where JSON does not ask for them.
pub(super) fn json(value: &Value) -> String {
    let escape = |letter: char| match is_unsafe(letter) && letter != '\n' {
        true => format!("\\u{:04x}", u32::from(letter)),
        false => letter.into(),
    };
    format!("{value:#}\n").chars().map(escape).collect()
}

/// Columns as wide as their cells.
pub(super) fn table<const N: usize>(heads: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let cells = rows.into_iter().map(|row| row.map(|cell| fitted(printable(&cell))));
    let rows: Vec<_> = [heads.map(str::to_owned)].into_iter().chain(cells).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let padded =
            row.iter().zip(widths).map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.width()));
        padded.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

fn fitted(cell: String) -> String {
    if cell.is_empty() {
        return "-".to_owned();
    }
    if cell.width() <= MAX_CELL_WIDTH {
        return cell;
    }
    let mut used = 0;
    let fits = |letter: &char| {
        used += letter.width().unwrap_or(0);
        used < MAX_CELL_WIDTH
    };
    cell.chars().take_while(fits).chain(['…']).collect()
}
