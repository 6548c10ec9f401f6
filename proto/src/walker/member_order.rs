//! Whether the server will number a Variant's members as we do.
//!
//! It respells each member's type, drops duplicates and sorts the rest by name. A client that chose
//! spellings which sort differently could make us see a block end where the server does not, and
//! hide a packet in the difference. So a client's order counts only where no respelling can change it.

use super::type_lexer::is_word_byte;

/// `names` are sorted.
pub(super) fn is_certain<'a>(names: impl Iterator<Item = &'a [u8]>) -> bool {
    let mut previous: Option<&[u8]> = None;
    for name in names {
        // The server leaves this member out.
        if name == b"Nothing" {
            return false;
        }
        if let Some(previous) = previous {
            let decisive = previous.iter().zip(name).take_while(|(left, right)| left == right).count();
            if previous == name || !keeps_spelling(previous, decisive) || !keeps_spelling(name, decisive) {
                return false;
            }
        }
        previous = Some(name);
    }
    true
}

/// Whether the server spells `name`, a type that parsed, the same up to and including `index`.
fn keeps_spelling(name: &[u8], index: usize) -> bool {
    let mut position = 0;
    while position <= index {
        position += match &name[position..] {
            [] => return true,
            [b'(' | b')', ..] => 1,
            [b',', b' ', ..] => 2,
            [b'\'', timezone @ ..] => {
                let length = timezone.iter().take_while(|&&byte| is_word_byte(byte) || byte == b'/').count();
                if !matches!(timezone[length..], [b'\'', b')', ..]) {
                    return index <= position + length;
                }
                length + 2
            }
            rest => {
                let length = rest.iter().take_while(|&&byte| is_word_byte(byte)).count();
                match (&rest[..length], rest.get(length)) {
                    // Odd spacing, quotes, or an element's name, which may gain quotes.
                    ([], _) | (_, Some(b' ')) => return false,
                    (b"Decimal32" | b"Decimal64" | b"Decimal128" | b"Decimal256", _) => {
                        return index < position + "Decimal".len();
                    }
                    // Their arguments are reordered, completed or dropped.
                    (b"Enum8" | b"Enum16" | b"JSON" | b"Dynamic" | b"QBit" | b"Variant", Some(b'('))
                    | (b"AggregateFunction" | b"SimpleAggregateFunction" | b"Time64", Some(b'(')) => {
                        return index < position + length;
                    }
                    _ => length,
                }
            }
        };
    }
    true
}
