//! The error that passes through serde. It takes care not to repeat a value.

use std::fmt;

use serde::de::{self, Expected, Unexpected};

use crate::config::load::suggest;

/// A type's own message may quote text shorter than this. A longer one may be a misplaced key.
const MIN_HIDDEN_BYTES: usize = 20;

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(super) struct ReadError {
    /// Set by the reader of the innermost value.
    pub path: Option<String>,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("{0}")]
    Invalid(String),
    #[error("the key {0} is missing")]
    Missing(&'static str),
}

impl ReadError {
    /// Blames the value at `path`, which was written as `text`, unless one inside it is to blame.
    pub fn at(mut self, path: &str, text: &str) -> Self {
        if self.path.is_some() {
            return self;
        }
        self.path = Some(path.to_owned());
        if let Cause::Invalid(message) = &mut self.cause
            && text.trim().len() >= MIN_HIDDEN_BYTES
        {
            for quoted in [format!("{text:?}"), format!("{:?}", text.trim()), text.trim().to_owned()] {
                *message = message.replace(&quoted, "this value");
            }
        }
        self
    }
}

impl de::Error for ReadError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { path: None, cause: Cause::Invalid(message.to_string()) }
    }

    fn invalid_type(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::custom(format_args!("expected {expected}"))
    }

    fn invalid_value(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::custom(format_args!("expected {expected}"))
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        let choices = expected.join(", ");
        match suggest::nearest(variant, expected.iter().copied()) {
            Some(name) => Self::custom(format_args!("expected one of {choices}; did you mean `{name}`?")),
            None => Self::custom(format_args!("expected one of {choices}")),
        }
    }

    fn missing_field(field: &'static str) -> Self {
        Self { path: None, cause: Cause::Missing(field) }
    }
}
