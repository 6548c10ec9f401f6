//! Files encrypted with age. Everything here works on bytes in memory.

mod keys;

use std::io::{self, BufRead, Read, Write};

use age::armor::{ArmoredReader, ArmoredWriter, Format};
use age::{DecryptError, Decryptor, Encryptor};

pub(crate) use self::keys::{Identities, Recipients, generate_identity};
use crate::config::file;

const BINARY_START: &[u8] = b"age-encryption.org/v1";
const ARMOR_START: &str = "-----BEGIN AGE ENCRYPTED FILE-----";

/// Why a file could not be encrypted or decrypted. It never holds a key or any plain text.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SecretsError {
    #[error(
        "no age identity is set; put one in HOUSEGATE_AGE_IDENTITY, or its path in HOUSEGATE_AGE_IDENTITY_FILE"
    )]
    NoIdentity,
    #[error(
        "there is no key to encrypt to; give -r KEY, or set HOUSEGATE_AGE_RECIPIENTS or HOUSEGATE_AGE_IDENTITY_FILE"
    )]
    NoRecipient,
    #[error("{place}: {problem}")]
    BadKeys { place: String, problem: String },
    #[error("it was not encrypted to the identity in {0}")]
    WrongIdentity(String),
    #[error("it is encrypted with a passphrase; encrypt it to an age key instead")]
    Passphrase,
    #[error("it is damaged or cut short ({0})")]
    Damaged(String),
    #[error("encryption failed: {0}")]
    Encrypt(#[from] io::Error),
}

/// Whether `bytes` are an age file, armored or not. The name of the file plays no part.
pub(crate) fn is_encrypted(bytes: &[u8]) -> bool {
    bytes.starts_with(BINARY_START) || armor(bytes).is_some()
}

/// The armored text, freed of what editors and shells add around it.
fn armor(bytes: &[u8]) -> Option<String> {
    let text = file::decode(bytes).ok()?;
    let text = text.trim();
    text.starts_with(ARMOR_START).then(|| text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

fn without_armor(bytes: &[u8]) -> impl BufRead {
    ArmoredReader::new(io::Cursor::new(armor(bytes).map_or_else(|| bytes.to_vec(), String::into_bytes)))
}

pub(crate) fn decrypt(bytes: &[u8], identities: &Identities) -> Result<Vec<u8>, SecretsError> {
    let damaged = |error: &dyn std::error::Error| SecretsError::Damaged(error.to_string());
    let decryptor = Decryptor::new_buffered(without_armor(bytes)).map_err(|error| damaged(&error))?;
    if decryptor.is_scrypt() {
        return Err(SecretsError::Passphrase);
    }
    let mut reader = decryptor.decrypt(identities.iter()).map_err(|error| match error {
        DecryptError::NoMatchingKeys => SecretsError::WrongIdentity(identities.place().to_owned()),
        error => damaged(&error),
    })?;
    let mut plain = Vec::new();
    reader.read_to_end(&mut plain).map_err(|error| damaged(&error))?;
    Ok(plain)
}

/// Encrypts to armored text.
pub(crate) fn encrypt(plain: &[u8], recipients: &Recipients) -> Result<Vec<u8>, SecretsError> {
    let encryptor = Encryptor::with_recipients(recipients.iter()).map_err(io::Error::other)?;
    let mut writer = encryptor.wrap_output(ArmoredWriter::wrap_output(Vec::new(), Format::AsciiArmor)?)?;
    writer.write_all(plain)?;
    Ok(writer.finish()?.finish()?)
}

/// How many keys can open an age file. Its header has a stanza for each, but does not say whose.
pub(crate) fn count_recipients(bytes: &[u8]) -> usize {
    let header =
        without_armor(bytes).lines().map_while(Result::ok).take_while(|line| !line.starts_with("---"));
    let is_recipient = |line: &String| {
        // Some writers add a stanza of noise, whose type ends in `-grease`.
        let kind = line.strip_prefix("-> ").and_then(|stanza| stanza.split(' ').next());
        kind.is_some_and(|kind| !kind.ends_with("-grease"))
    };
    header.filter(is_recipient).count()
}
