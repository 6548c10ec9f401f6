//! Ethereum-style secp256k1 signatures: making them, and recovering who made one.

use std::fmt;

use k256::ecdsa::{RecoveryId, Signature, SigningKey, VerifyingKey};
use sha3::{Digest, Keccak256};

use crate::address::{Address, hex_digits};

/// What Ethereum adds to the recovery id to make `v`.
pub(crate) const V_OFFSET: u8 = 27;

/// Signs query tokens and peer tokens.
pub trait Signer: Send + Sync {
    /// The address that this signer's signatures recover to.
    fn address(&self) -> Address;

    /// Signs `digest` as it is, with no prefix and no further hashing. The result is `r`, `s` and `v`,
    /// where `v` is 27 or 28 (0 and 1 are accepted too). It runs on the gateway's own threads, so it
    /// should return quickly.
    fn sign(&self, digest: &[u8; 32]) -> Result<[u8; 65], SignError>;
}

/// A [`Signer`] could not sign.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot sign: {message}")]
#[non_exhaustive]
pub struct SignError {
    /// The cause. It may be logged and shown to a client.
    pub message: String,
}

impl SignError {
    /// An error with `message` as its cause.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into() }
    }
}

/// Text that is not a private key. It never repeats the text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// There are too few or too many digits.
    #[error("a private key is 64 hex digits after an optional 0x, but this has {0} characters")]
    Length(usize),
    /// A character is not a hex digit.
    #[error("a private key is 64 hex digits after an optional 0x, but this holds other characters")]
    NotHex,
    /// The number is not a secp256k1 key.
    #[error("a private key must be above zero and below the order of secp256k1")]
    OutOfRange,
}

/// A [`Signer`] with its key in memory. Its signatures are deterministic (RFC 6979) and have a low `s`.
#[derive(Clone)]
pub struct KeySigner {
    key: SigningKey,
    address: Address,
}

impl KeySigner {
    /// The signer with this private key: 64 hex digits, with or without `0x`.
    pub fn from_hex(text: &str) -> Result<Self, KeyError> {
        let digits = hex_digits(text);
        let mut bytes = [0; 32];
        match digits.chars().count() {
            64 => hex::decode_to_slice(digits, &mut bytes).map_err(|_| KeyError::NotHex)?,
            length => return Err(KeyError::Length(length)),
        }
        Self::from_key(&bytes).ok_or(KeyError::OutOfRange)
    }

    /// The signer whose key is `seed`. The rare seed that is no key is hashed until it is one.
    pub fn from_seed(mut seed: [u8; 32]) -> Self {
        loop {
            match Self::from_key(&seed) {
                Some(signer) => return signer,
                None => seed = keccak256(&seed),
            }
        }
    }

    fn from_key(bytes: &[u8; 32]) -> Option<Self> {
        let key = SigningKey::from_slice(bytes).ok()?;
        Some(Self { address: address_of(key.verifying_key())?, key })
    }
}

impl Signer for KeySigner {
    fn address(&self) -> Address {
        self.address
    }

    fn sign(&self, digest: &[u8; 32]) -> Result<[u8; 65], SignError> {
        let (signature, recovery) = self.key.sign_prehash_recoverable(digest);
        let mut bytes = [V_OFFSET + recovery.to_byte(); 65];
        bytes[..64].copy_from_slice(&signature.to_bytes());
        Ok(bytes)
    }
}

impl fmt::Debug for KeySigner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("KeySigner").field("address", &self.address).finish_non_exhaustive()
    }
}

/// The address of the key that made `signature` over `digest`. A high `s` is accepted, as in Go.
pub(crate) fn recover(digest: &[u8; 32], signature: &[u8; 65]) -> Option<Address> {
    let [scalars @ .., v] = signature;
    let recovery = RecoveryId::from_byte(v.checked_sub(V_OFFSET).unwrap_or(*v))?;
    let key =
        VerifyingKey::recover_from_prehash(digest, &Signature::from_slice(scalars).ok()?, recovery).ok()?;
    address_of(&key)
}

pub(crate) fn keccak256(bytes: &[u8]) -> [u8; 32] {
    Keccak256::digest(bytes).into()
}

fn address_of(key: &VerifyingKey) -> Option<Address> {
    let point = key.to_sec1_point(false);
    let (_format_tag, coordinates) = point.as_bytes().split_first()?;
    keccak256(coordinates).last_chunk().copied().map(Address::from_bytes)
}
