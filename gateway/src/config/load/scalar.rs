//! What a scalar's text means as a switch or a number. No message repeats the text.

use std::fmt::Display;

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "on" | "1" => Ok(true),
        "false" | "f" | "no" | "off" | "0" => Ok(false),
        _ => Err("expected true or false".to_owned()),
    }
}

/// A whole number in decimal, with `_` allowed between digits, or in hex after `0x`.
pub(super) fn integer<T: TryFrom<i128> + Display>(text: &str, min: T, max: T) -> Result<T, String> {
    let digits = text.trim().replace('_', "");
    let parsed = match digits.strip_prefix("0x") {
        Some(hex) => i128::from_str_radix(hex, 16),
        None => digits.parse(),
    };
    match parsed.map(T::try_from) {
        Ok(Ok(number)) => Ok(number),
        Ok(Err(_)) => Err(format!("expected a whole number from {min} to {max}")),
        Err(_) => Err("expected a whole number".to_owned()),
    }
}

pub(super) fn float(text: &str) -> Result<f64, String> {
    let parsed = text.trim().parse().ok().filter(|number: &f64| number.is_finite());
    parsed.ok_or_else(|| "expected a number such as 8 or 0.5".to_owned())
}
