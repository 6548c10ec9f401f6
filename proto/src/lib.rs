//! Wire formats of House Gate, without I/O (internal).

mod secret;

pub use secret::Secret;
