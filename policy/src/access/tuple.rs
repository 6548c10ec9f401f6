//! OpenFGA's tuples, and how names are spelled in them.

use std::fmt::Write;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Address;

/// That `user` has `relation` to `object`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Tuple {
    /// `user:alice`, or `group:analysts#member`.
    pub user: String,
    /// `reader` lets a user run queries, and `member` puts one in a group.
    pub relation: String,
    /// `cluster_group:batch`, or `group:analysts`.
    pub object: String,
}

impl Tuple {
    pub(super) fn reader(user: &str, cluster_group: &str) -> Self {
        Self {
            user: user.to_owned(),
            relation: "reader".to_owned(),
            object: id("cluster_group", cluster_group),
        }
    }

    /// `None` for a name that is too long for any tuple to hold.
    pub(super) fn member(user: &str, group: &str) -> Option<Self> {
        Some(Self { user: user.to_owned(), relation: "member".to_owned(), object: id("group", group) })
            .filter(|tuple| tuple.check().is_ok())
    }

    /// Says what OpenFGA would refuse in it, whatever the model.
    pub fn check(&self) -> Result<(), String> {
        let is_id =
            |text: &str| text.split_once(':').is_some_and(|(kind, id)| !kind.is_empty() && !id.is_empty());
        for (field, text, limit, is_formed) in [
            ("user", &self.user, 512, is_id(&self.user)),
            ("relation", &self.relation, 50, !self.relation.is_empty()),
            ("object", &self.object, 256, is_id(&self.object)),
        ] {
            if text.len() > limit {
                return Err(format!("a tuple's {field} is longer than the limit of {limit} bytes"));
            }
            if !is_formed || text.contains(char::is_whitespace) {
                return Err(format!(
                    "{text:?} is no {field}; a tuple is like user:alice, reader, cluster_group:batch"
                ));
            }
        }
        Ok(())
    }
}

pub(super) fn signer_id(signer: Address) -> String {
    format!("user:{signer}")
}

/// Never the id of a signer.
pub(super) fn user_id(name: &str) -> String {
    let id = id("user", name);
    if is_signer_id(&id) { id.replacen('0', "%30", 1) } else { id }
}

pub(super) fn is_signer_id(id: &str) -> bool {
    id.starts_with("user:0x")
}

/// What has a meaning to OpenFGA is percent-encoded, so that no name can pass for a wildcard or a group.
fn id(kind: &str, name: &str) -> String {
    let mut id = format!("{kind}:");
    for letter in name.chars() {
        if "%:#*".contains(letter) || letter.is_whitespace() || letter.is_control() {
            // Writing to a string cannot fail.
            letter.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| _ = write!(id, "%{byte:02X}"));
        } else {
            id.push(letter);
        }
    }
    id
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_a_name() {
        assert_eq!(user_id("ada@example.org"), "user:ada@example.org");
        assert_eq!(user_id("*"), "user:%2A");
        assert_eq!(user_id("group:admins#member 5%"), "user:group%3Aadmins%23member%205%25");
        let signer = Address::from_bytes([1; 20]);
        assert_ne!(user_id(&signer.to_string()), signer_id(signer));
    }
}
