//! The front doors.

/// The front door by which a request came.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Native,
    Http,
    Mcp,
}

impl Protocol {
    /// Its name in the admin API and in logs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Http => "http",
            Self::Mcp => "mcp",
        }
    }
}
