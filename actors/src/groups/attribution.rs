//! Telling ClickHouse who really asks, where it sees only a login of the gateway's.

use housegate_policy::{Address, Provider};

use crate::pipeline::Caller;
use crate::pool::Replica;
use crate::rules::Rules;

/// For each piece of text that a client chose.
const MAX_CHARACTERS: usize = 256;

/// What takes the place of the client's own words. Neither value has a control character.
pub(crate) struct Attribution {
    /// The account: `oidc:alice`, a signer's address, or `none:alice` for a name that nobody checked.
    pub quota_key: String,
    /// The account and then the client's program, as the native client name or the HTTP user agent.
    pub client_name: String,
}

impl Replica {
    /// Who to name for a query of `caller`, whose program calls itself `program`. `None` if ClickHouse sees
    /// the caller's own login, or if this gateway tells nobody apart.
    pub fn attribution(
        &self,
        rules: &Rules,
        caller: &Caller,
        signer: Option<Address>,
        program: &[u8],
    ) -> Option<Attribution> {
        if caller.principal.is_none() && !rules.authenticates_clients() || !self.replaces_login(rules, caller)
        {
            return None;
        }
        let provider = caller.principal.as_ref().map_or(Provider::None, |principal| principal.provider);
        let quota_key = match signer {
            Some(signer) => signer.to_string(),
            None => format!("{}:{}", provider.name(), printable(caller.name())),
        };
        let client_name = match printable(&String::from_utf8_lossy(program)).as_str() {
            "" => format!("{quota_key} via House Gate"),
            program => format!("{quota_key} via House Gate ({program})"),
        };
        Some(Attribution { quota_key, client_name })
    }
}

fn printable(text: &str) -> String {
    text.chars().take(MAX_CHARACTERS).map(|letter| if letter.is_control() { '?' } else { letter }).collect()
}
