//! House Gate's supervised actors and relays (internal).

pub mod settings;
