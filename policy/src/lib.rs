//! House Gate's decisions about a request (internal).

mod address;
mod credentials;
mod refusal;
mod settings;

pub use address::{Address, AddressError};
pub use credentials::{CredentialProvider, Credentials};
pub use refusal::Refusal;
pub use settings::{AuthSettings, ConcurrencySettings, SidecarSettings, UsageSettings};
