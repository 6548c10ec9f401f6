//! How a log line is spelled. Whatever its text holds, an event stays one line and a value one field.

use std::fmt::{Display, Write};
use std::time::SystemTime;

use tracing::Level;

#[derive(Clone, Copy)]
pub(super) enum Style {
    /// `2026-01-02T03:04:05.678Z INFO listening addr=:9001`
    Text { colour: bool },
    /// One flat object: `time`, `level`, `target`, `message` and the fields.
    Json,
}

// Writing to a `String` cannot fail, so the results of `write!` are dropped.
impl Style {
    pub fn begin(self, line: &mut String, level: Level, target: &str) {
        let time = humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        match self {
            Self::Text { colour } => {
                let _ = write!(line, "{time} ");
                if colour {
                    line.extend([colour_of(level), level.as_str(), "\x1b[0m"]);
                } else {
                    line.push_str(level.as_str());
                }
            }
            Self::Json => {
                let _ = write!(line, r#"{{"time":"{time}","level":"{}""#, level.as_str());
                self.text(line, "target", target);
            }
        }
    }

    pub fn message(self, line: &mut String, message: &str) {
        match self {
            Self::Text { .. } => {
                line.push(' ');
                escape(line, message, false);
            }
            Self::Json => self.text(line, "message", message),
        }
    }

    pub fn text(self, line: &mut String, name: &str, value: &str) {
        self.name(line, name);
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\\' | b'=');
        if matches!(self, Self::Text { .. }) && !value.is_empty() && value.bytes().all(is_plain) {
            line.push_str(value);
        } else {
            line.push('"');
            escape(line, value, true);
            line.push('"');
        }
    }

    /// A number or a boolean, which needs no quotes.
    pub fn literal(self, line: &mut String, name: &str, value: impl Display) {
        self.name(line, name);
        let _ = write!(line, "{value}");
    }

    pub fn end(self, line: &mut String) {
        line.push_str(if matches!(self, Self::Json) { "}\n" } else { "\n" });
    }

    fn name(self, line: &mut String, name: &str) {
        match self {
            Self::Text { .. } => line.extend([" ", name, "="]),
            Self::Json => line.extend([",\"", name, "\":"]),
        }
    }
}

fn colour_of(level: Level) -> &'static str {
    match level {
        Level::ERROR => "\x1b[31m",
        Level::WARN => "\x1b[33m",
        Level::INFO => "\x1b[32m",
        _ => "\x1b[34m",
    }
}

/// Appends `text` with JSON's escapes, which serve the text style as well.
fn escape(line: &mut String, text: &str, in_quotes: bool) {
    let mut rest = text;
    loop {
        let is_plain = |byte: u8| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\';
        let (plain, after) =
            rest.split_at(rest.bytes().position(|byte| !is_plain(byte)).unwrap_or(rest.len()));
        line.push_str(plain);
        let mut letters = after.chars();
        match letters.next() {
            None => return,
            Some(letter @ ('"' | '\\')) if in_quotes => line.extend(['\\', letter]),
            Some('\n') => line.push_str("\\n"),
            Some('\r') => line.push_str("\\r"),
            Some('\t') => line.push_str("\\t"),
            Some(letter) if moves_text(letter) => {
                let _ = write!(line, "\\u{:04x}", u32::from(letter));
            }
            Some(letter) => line.push(letter),
        }
        rest = letters.as_str();
    }
}

/// Control characters, Unicode's line separators, and the marks that reverse the direction of text.
fn moves_text(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
