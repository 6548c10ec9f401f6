//! Durations in Go's notation: `1h30m`, `1.5s`, `250ms`, or a bare number of nanoseconds.

use std::time::Duration;

const SECOND: u128 = 1_000_000_000;
/// The units that are printed, largest first, in nanoseconds.
const UNITS: [(&str, u128); 6] =
    [("h", 3600 * SECOND), ("m", 60 * SECOND), ("s", SECOND), ("ms", 1_000_000), ("us", 1_000), ("ns", 1)];
/// Go's limit, about 292 years. Adding it to a point in time cannot overflow.
const MAX_NANOSECONDS: u128 = i64::MAX as u128;
/// Further digits of a fraction are far below a nanosecond.
const MAX_FRACTION_DIGITS: usize = 18;

const EXPECTED: &str =
    "expected a duration such as 5s, 1.5s, 250ms or 1h30m, or a whole number of nanoseconds";
const TOO_LONG: &str = "the duration is longer than 292 years";

/// Whether `text` is a number with no unit.
pub fn is_bare(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub fn parse(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim();
    if text.starts_with('-') {
        return Err("a duration cannot be negative");
    }
    let mut total = 0;
    if is_bare(text) {
        total = scale(text, 1)?;
    } else {
        let is_numeric = |letter: char| letter.is_ascii_digit() || letter == '.';
        let mut rest = text.strip_prefix('+').unwrap_or(text);
        loop {
            let (number, after) = rest.split_at(rest.find(|letter| !is_numeric(letter)).ok_or(EXPECTED)?);
            let (name, after) = after.split_at(after.find(is_numeric).unwrap_or(after.len()));
            total += scale(number, unit(name.trim()).ok_or(EXPECTED)?)?;
            rest = after;
            if rest.is_empty() || total > MAX_NANOSECONDS {
                break;
            }
        }
    }
    if total > MAX_NANOSECONDS { Err(TOO_LONG) } else { Ok(Duration::from_nanos_u128(total)) }
}

fn unit(name: &str) -> Option<u128> {
    match name {
        "d" => Some(24 * 3600 * SECOND),
        "µs" | "μs" => Some(1_000),
        _ => UNITS.iter().find(|(unit, _)| *unit == name).map(|(_, size)| *size),
    }
}

/// `number`, made of digits and points, times `unit`.
fn scale(number: &str, unit: u128) -> Result<u128, &'static str> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') {
        return Err(EXPECTED);
    }
    let fraction = fraction.get(..MAX_FRACTION_DIGITS).unwrap_or(fraction);
    let digits = |text: &str| format!("0{text}").parse::<u64>().map(u128::from).map_err(|_| TOO_LONG);
    Ok(digits(whole)? * unit + digits(fraction)? * unit / 10u128.pow(fraction.len() as u32))
}

/// Writes `duration` so that [`parse`] reads it back.
pub fn format(duration: Duration) -> String {
    let (mut text, mut rest) = (String::new(), duration.as_nanos());
    for (name, size) in UNITS {
        if rest >= size {
            text += &format!("{}{name}", rest / size);
            rest %= size;
        }
    }
    if text.is_empty() { "0s".to_owned() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_mean_what_they_say_and_read_back() {
        for (text, millis) in [
            ("0", 0),
            ("0s", 0),
            ("1h30m", 5_400_000),
            ("1h 30m", 5_400_000),
            ("1.5s", 1500),
            (".5m", 30_000),
            ("2000µs", 2),
            ("7d", 604_800_000),
            ("5000000000", 5000),
        ] {
            let duration = parse(text).unwrap();
            assert_eq!(duration, Duration::from_millis(millis), "{text}");
            assert_eq!(parse(&format(duration)), Ok(duration));
        }
    }

    #[test]
    fn unclear_durations_are_refused() {
        let huge = "9".repeat(60);
        for text in
            ["", "s", "1.5", "1h30", "5 months", "1M", "-1s", "1.2.3s", "1,5s", ".s", "3000000h", &huge]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
