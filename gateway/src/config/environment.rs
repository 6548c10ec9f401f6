//! The environment variables that a config is loaded under.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};

/// A copy of the process's variables, or a set made up by a test. It holds secrets, so it has no `Debug`.
#[derive(Clone, Default)]
pub(crate) struct Environment(HashMap<OsString, OsString>);

impl Environment {
    pub fn of_process() -> Self {
        std::env::vars_os().collect()
    }

    /// The value of `name`, which may be empty.
    pub fn get(&self, name: &str) -> Result<Option<&str>, String> {
        let value = self.0.get(OsStr::new(name));
        let text =
            value.map(|value| value.to_str().ok_or_else(|| format!("the variable {name} is not UTF-8")));
        text.transpose()
    }

    /// The value of `name`, unless it is empty.
    pub fn non_empty(&self, name: &str) -> Option<&OsStr> {
        self.0.get(OsStr::new(name)).map(OsString::as_os_str).filter(|value| !value.is_empty())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().filter_map(|name| name.to_str())
    }
}

impl<N: Into<OsString>, V: Into<OsString>> FromIterator<(N, V)> for Environment {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(variables: I) -> Self {
        Self(variables.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
    }
}
