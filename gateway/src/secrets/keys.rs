//! Where age keys come from: identities decrypt, recipients are encrypted to. All are X25519.
#![expect(deprecated, reason = "X25519 is what the Go proxy and the age of today's distributions can read")]

use std::io::ErrorKind;
use std::path::Path;
use std::time::SystemTime;

use age::secrecy::ExposeSecret;
use age::x25519;
use housegate_proto::Secret;

use super::SecretsError;
use crate::config::{Environment, file};

const IDENTITY: &str = "HOUSEGATE_AGE_IDENTITY";
const IDENTITY_FILE: &str = "HOUSEGATE_AGE_IDENTITY_FILE";
const RECIPIENTS: &str = "HOUSEGATE_AGE_RECIPIENTS";
const PRIVATE_PREFIX: &str = "AGE-SECRET-KEY-";

/// The private keys that the environment names.
pub(crate) struct Identities {
    keys: Vec<x25519::Identity>,
    place: String,
}

impl Identities {
    pub fn load(environment: &Environment) -> Result<Self, SecretsError> {
        let (place, text) = match (environment.non_empty(IDENTITY), environment.non_empty(IDENTITY_FILE)) {
            (Some(text), _) => (IDENTITY.to_owned(), text.to_string_lossy().into_owned()),
            (None, Some(path)) if path.to_string_lossy().contains(PRIVATE_PREFIX) => {
                return Err(bad_keys(
                    IDENTITY_FILE,
                    format!("expected a path; a key itself goes in {IDENTITY}"),
                ));
            }
            (None, Some(path)) => {
                let place = format!("{} ({IDENTITY_FILE})", path.display());
                let bytes = file::read_bytes(Path::new(path)).map_err(|error| bad_keys(&place, error))?;
                let text = file::decode(&bytes).map_err(|error| bad_keys(&place, error))?;
                (place, text)
            }
            (None, None) => return Err(SecretsError::NoIdentity),
        };
        let parse = |(number, line): (usize, &str)| {
            line.parse().map_err(|_| {
                bad_keys(&place, format!("line {number} is not a key of the form {PRIVATE_PREFIX}1…"))
            })
        };
        let keys: Vec<_> = key_lines(&text).map(parse).collect::<Result<_, _>>()?;
        if keys.is_empty() {
            return Err(bad_keys(&place, "it holds no key"));
        }
        Ok(Self { keys, place })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &dyn age::Identity> {
        self.keys.iter().map(|key| key as _)
    }

    pub(super) fn place(&self) -> &str {
        &self.place
    }
}

/// The public keys that a file is encrypted to. There is at least one.
pub(crate) struct Recipients {
    keys: Vec<x25519::Recipient>,
    /// Nobody named any, so they are the public halves of our identities.
    pub are_implied: bool,
}

impl Recipients {
    /// Those of the `-r` flags, of the variable and of `<output>.recipients` together, else our own.
    pub fn gather(flags: &[String], output: &Path, environment: &Environment) -> Result<Self, SecretsError> {
        let mut recipients = Self { keys: Vec::new(), are_implied: false };
        for key in flags {
            recipients.add(key, "-r")?;
        }
        let listed = environment.non_empty(RECIPIENTS).unwrap_or_default().to_string_lossy();
        for key in listed.split([',', ' ', '\n']).filter(|key| !key.trim().is_empty()) {
            recipients.add(key, RECIPIENTS)?;
        }
        recipients.add_file(&output.with_added_extension("recipients"))?;
        if recipients.keys.is_empty() {
            let identities = Identities::load(environment).map_err(|error| match error {
                SecretsError::NoIdentity => SecretsError::NoRecipient,
                error => error,
            })?;
            recipients.keys = identities.keys.iter().map(x25519::Identity::to_public).collect();
            recipients.are_implied = true;
        }
        Ok(recipients)
    }

    fn add_file(&mut self, path: &Path) -> Result<(), SecretsError> {
        let place = path.display().to_string();
        let text = match file::read_bytes(path) {
            Ok(bytes) => file::decode(&bytes).map_err(|error| bad_keys(&place, error))?,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            Err(error) => return Err(bad_keys(&place, error)),
        };
        key_lines(&text).try_for_each(|(number, key)| self.add(key, &format!("{place}:{number}")))
    }

    fn add(&mut self, key: &str, place: &str) -> Result<(), SecretsError> {
        let key =
            key.trim().parse().map_err(|_| bad_keys(place, "expected a public key of the form age1…"))?;
        if !self.keys.contains(&key) {
            self.keys.push(key);
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &dyn age::Recipient> {
        self.keys.iter().map(|key| key as _)
    }
}

/// A new identity file, laid out as `age-keygen` does, and its public key.
pub(crate) fn generate_identity() -> (Secret, String) {
    let identity = x25519::Identity::generate();
    let (private, public) = (identity.to_string(), identity.to_public().to_string());
    let created = humantime::format_rfc3339_seconds(SystemTime::now());
    (
        Secret::new(format!("# created: {created}\n# public key: {public}\n{}\n", private.expose_secret())),
        public,
    )
}

/// The numbered lines of a key file, without `#` comments and blanks.
fn key_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let keys = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
    (1..).zip(keys).filter(|(_, key)| !key.is_empty())
}

fn bad_keys(place: &str, problem: impl ToString) -> SecretsError {
    SecretsError::BadKeys { place: place.to_owned(), problem: problem.to_string() }
}
