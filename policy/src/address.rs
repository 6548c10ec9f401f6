//! Ethereum addresses, which name the signers of queries and peer tokens.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// An Ethereum address. It parses from 40 hex digits in any case, with or without `0x`, and prints in
/// lower case with `0x`.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address([u8; 20]);

/// Text that is not an [`Address`]. It does not repeat the text, which may be a misplaced private key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    /// There are too few or too many digits.
    #[error("an address is 40 hex digits after an optional 0x, but this has {0} characters")]
    Length(usize),
    /// A character is not a hex digit.
    #[error("an address is 40 hex digits after an optional 0x, but this holds other characters")]
    NotHex,
}

impl Address {
    /// The address with these bytes.
    pub const fn from_bytes(bytes: [u8; 20]) -> Self {
        Self(bytes)
    }

    /// The bytes of the address.
    pub const fn as_bytes(&self) -> &[u8; 20] {
        &self.0
    }
}

/// `text` without surrounding white space and a leading `0x`.
pub(crate) fn hex_digits(text: &str) -> &str {
    let text = text.trim();
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text)
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = hex_digits(text);
        let mut bytes = [0; 20];
        match digits.chars().count() {
            40 => hex::decode_to_slice(digits, &mut bytes).map_err(|_| AddressError::NotHex)?,
            length => return Err(AddressError::Length(length)),
        }
        Ok(Self(bytes))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "0x{}", hex::encode(self.0))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOWER: &str = "0x8fd379246834eac74b8419ffda202cf8051f7a03";

    #[test]
    fn every_spelling_prints_in_lower_case() {
        for text in [LOWER, &LOWER[2..], &LOWER.to_uppercase(), &format!(" {LOWER}\n")] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), LOWER);
        }
    }

    #[test]
    fn bad_text_is_explained() {
        assert_eq!("0x12".parse::<Address>(), Err(AddressError::Length(2)));
        assert_eq!("g".repeat(40).parse::<Address>(), Err(AddressError::NotHex));
        assert_eq!("é".repeat(40).parse::<Address>(), Err(AddressError::NotHex));
    }

    #[test]
    fn serde_uses_a_string() {
        let json = format!("\"{LOWER}\"");
        let address: Address = serde_json::from_str(&json).unwrap();
        assert_eq!(serde_json::to_string(&address).unwrap(), json);
    }
}
