//! How a call of the client fails.

use std::{fmt, io};

use housegate_proto::{DecodeError, Exception, WalkError};

#[derive(Debug)]
pub enum ClientError {
    Exception(Exception),
    /// Includes a closed connection and a timeout.
    Io(io::Error),
    Walk(WalkError),
    /// The answer was malformed, or not of the form that the call expects.
    Protocol(String),
}

impl ClientError {
    /// The code of the exception, if this is one.
    pub fn code(&self) -> Option<i32> {
        match self {
            Self::Exception(exception) => Some(exception.code),
            _ => None,
        }
    }
}

impl fmt::Display for ClientError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exception(exception) => exception.fmt(formatter),
            Self::Io(error) => error.fmt(formatter),
            Self::Walk(error) => error.fmt(formatter),
            Self::Protocol(problem) => problem.fmt(formatter),
        }
    }
}

impl std::error::Error for ClientError {}

impl From<io::Error> for ClientError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<WalkError> for ClientError {
    fn from(error: WalkError) -> Self {
        Self::Walk(error)
    }
}

impl From<DecodeError> for ClientError {
    fn from(error: DecodeError) -> Self {
        Self::Protocol(error.to_string())
    }
}
