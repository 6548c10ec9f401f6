//! The packet that ends a failed login or query.

use crate::wire::{Reader, put_string};
use crate::{DecodeError, Decoded, ServerPacket};

/// A message can quote a whole query.
const MAX_BYTES: usize = 64 << 20;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("Code: {code}. {message}")]
pub struct Exception {
    pub code: i32,
    pub name: String,
    pub message: String,
    pub stack_trace: String,
}

impl Exception {
    pub fn new(code: i32, message: impl Into<String>) -> Self {
        Self { code, name: "DB::Exception".to_owned(), message: message.into(), stack_trace: String::new() }
    }

    /// Old servers chain causes to an exception. Their messages are appended to its own.
    pub fn decode(input: &[u8]) -> Decoded<Self> {
        let mut reader = Reader::open(input, ServerPacket::Exception.code(), "Exception", MAX_BYTES)?;
        let mut exception = Self::read(&mut reader)?;
        while reader.flag()? {
            exception.message.push_str(": ");
            exception.message.push_str(&Self::read(&mut reader)?.message);
        }
        Ok((exception, reader.position()))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(ServerPacket::Exception.code());
        out.extend_from_slice(&self.code.to_le_bytes());
        put_string(&self.name, out);
        put_string(&self.message, out);
        put_string(&self.stack_trace, out);
        out.push(0);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            code: i32::from_le_bytes(reader.array()?),
            name: reader.lossy_text()?,
            message: reader.lossy_text()?,
            stack_trace: reader.lossy_text()?,
        })
    }
}
