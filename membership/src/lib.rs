//! Who is alive in a House Gate cluster, and what lives where (internal).

mod settings;

pub use settings::{DatabaseSource, MembershipSettings, NetworkStateSettings, SourceAddress};
