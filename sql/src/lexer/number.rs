//! Finds the end of a number. Whether it is a valid one is the parser's business.

use super::{Scanned, from, is_word_byte, run};
use crate::token::TokenKind;

/// Scans a token that starts with a digit. After a dot only an integer is read, so that `t.1.2` is two
/// tuple accesses.
pub(super) fn from_digit(text: &[u8], after_dot: bool) -> Scanned {
    let end = if after_dot { digits(text, 0, false) } else { literal(text) };
    let length = end + run(from(text, end), is_word_byte);
    if length == end {
        return (TokenKind::Number, length);
    }
    // A name may start with digits, as `1st` does, but `1.5th` is nothing.
    let is_name = run(text, is_word_byte) == length;
    (if is_name { TokenKind::Word } else { TokenKind::Invalid }, length)
}

/// Scans a number like `.5e3`.
pub(super) fn from_dot(text: &[u8]) -> Scanned {
    (TokenKind::Number, exponent(text, digits(text, 1, false), b'e'))
}

fn literal(text: &[u8]) -> usize {
    let (start, hex) = match text {
        [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit() => (2, true),
        [b'0', b'b' | b'B', b'0' | b'1', ..] => (2, false),
        _ => (0, false),
    };
    let mut end = digits(text, start, hex);
    if text.get(end) == Some(&b'.') {
        end = digits(text, end + 1, hex);
    }
    exponent(text, end, if hex { b'p' } else { b'e' })
}

/// The end of the digits at `start`, which single underscores may separate.
fn digits(text: &[u8], start: usize, hex: bool) -> usize {
    let is_digit = |byte: &u8| if hex { byte.is_ascii_hexdigit() } else { byte.is_ascii_digit() };
    let mut at = start;
    loop {
        match from(text, at) {
            [digit, ..] if is_digit(digit) => at += 1,
            [b'_', digit, ..] if at > start && is_digit(digit) => at += 2,
            _ => return at,
        }
    }
}

/// The end of the exponent at `start`, if there is one. Its marker and its sign count only when some
/// byte follows them.
fn exponent(text: &[u8], start: usize, marker: u8) -> usize {
    match from(text, start) {
        [first, b'+' | b'-', _, ..] if first.eq_ignore_ascii_case(&marker) => digits(text, start + 2, false),
        [first, _, ..] if first.eq_ignore_ascii_case(&marker) => digits(text, start + 1, false),
        _ => start,
    }
}
