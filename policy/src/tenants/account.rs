//! The names under which permissions are kept: an address, `provider:user`, or `provider-group:group`.
//!
//! No address has a colon, and no provider's name ends in `-group`, so a name of one kind is never another's.

use crate::sign_in::is_name;
use crate::{Address, Principal, Provider};

const GROUP_MARK: &str = "-group";

/// The accounts of the groups that `principal` is in.
pub(super) fn of_groups(principal: &Principal) -> impl Iterator<Item = String> {
    principal.groups.iter().map(|group| format!("{}{GROUP_MARK}:{group}", principal.provider.name()))
}

/// The one spelling of an account, or `None` if `text` names none.
pub(super) fn parse(text: &str) -> Option<String> {
    let Some((kind, name)) = text.split_once(':') else {
        return text.parse::<Address>().ok().map(|address| address.to_string());
    };
    let kind = kind.to_ascii_lowercase();
    Provider::verifying(kind.strip_suffix(GROUP_MARK).unwrap_or(&kind))?;
    is_name(name).then(|| format!("{kind}:{name}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_verified_kinds_are_accounts() {
        assert_eq!(parse("OIDC:Alice:1").unwrap(), "oidc:Alice:1");
        assert_eq!(parse("ldap-group:Sales EMEA").unwrap(), "ldap-group:Sales EMEA");
        assert_eq!(parse(&"AB".repeat(20)).unwrap(), format!("0x{}", "ab".repeat(20)));
        for text in ["alice", "none:alice", "none-group:a", "oidc:", ":a", "group:a", "oidc:a\nb"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
