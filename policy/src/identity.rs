//! Who is asking: signed queries and peer tokens, in the Go House Gate's JWS format.

pub(crate) mod authenticator;
pub(crate) mod claims;
mod jws;
pub(crate) mod peer_token;
pub(crate) mod principal;
pub(crate) mod query_token;
pub(crate) mod signer;
