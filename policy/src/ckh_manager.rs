//! The ckh-manager file. Of all that it holds, the gateway needs one login.

use housegate_proto::Secret;
use serde::Deserialize;

use crate::Credentials;

/// A ckh-manager file that gives no login. It never quotes the file, which holds passwords.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CkhManagerError {
    /// It is not YAML, or its `credential` section has another shape.
    #[error("line {line}, column {column}: not valid YAML, or not the layout of a ckh-manager file")]
    Malformed {
        /// The line, counted from 1.
        line: u64,
        /// The column, counted from 1.
        column: u64,
    },
    /// It has no such key, or the key is empty.
    #[error("{0} is missing or empty")]
    Missing(&'static str),
}

#[derive(Deserialize)]
struct File {
    credential: Option<Logins>,
}

#[derive(Deserialize)]
struct Logins {
    subgraph: Option<Login>,
}

#[derive(Deserialize)]
struct Login {
    username: Option<String>,
    password: Option<Secret>,
    database: Option<String>,
}

/// The login at `credential.subgraph`, with anchors and merge keys resolved. Other fields are ignored.
pub fn read_ckh_manager(yaml: &str) -> Result<Credentials, CkhManagerError> {
    let file: Option<File> = serde_saphyr::from_str(yaml).map_err(|error| {
        let (line, column) = error.location().map_or((1, 1), |place| (place.line(), place.column()));
        CkhManagerError::Malformed { line, column }
    })?;
    let login = file.and_then(|file| file.credential?.subgraph);
    let Login { username, password, .. } = login.ok_or(CkhManagerError::Missing("credential.subgraph"))?;
    let username = username.filter(|name| !name.is_empty());
    Ok(Credentials {
        username: username.ok_or(CkhManagerError::Missing("credential.subgraph.username"))?,
        password: password.unwrap_or_default(),
    })
}

/// `credential.subgraph.database`, where statically mapped tables lie.
pub fn read_ckh_manager_database(yaml: &str) -> Option<String> {
    serde_saphyr::from_str::<File>(yaml).ok()?.credential?.subgraph?.database
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn anchors_and_merge_lists_are_resolved() {
        let yaml = "
roles:
  writer: &writer { username: svc, password: first, quota: 3 }
  other: &other { password: second, database: d }
credential:
  admin: *other
  subgraph:
    <<: [*writer, *other]
    database: main
shards:
  - { index: 0, allow_tiers: [0, 1], addresses: { external_tcp_proxy: 'ch:9000' } }
";
        assert_eq!(read_ckh_manager(yaml), Ok(Credentials::new("svc", "first")));
        let overridden = yaml.replace("database: main", "password: own");
        assert_eq!(read_ckh_manager(&overridden), Ok(Credentials::new("svc", "own")));
    }

    #[test]
    fn unquoted_passwords_stay_as_written() {
        for password in ["007", "0x1F", "1.10", "true", ""] {
            let yaml = format!(
                "\u{feff}credential:\r\n  subgraph:\r\n    username: u\r\n    password: {password}\r\n"
            );
            assert_eq!(read_ckh_manager(&yaml), Ok(Credentials::new("u", password)));
        }
    }

    #[test]
    fn a_missing_login_is_named() {
        for yaml in ["", "shards: []", "credential: { admin: { username: a } }"] {
            assert_eq!(read_ckh_manager(yaml), Err(CkhManagerError::Missing("credential.subgraph")));
        }
        assert_eq!(
            read_ckh_manager("credential: { subgraph: { password: p } }"),
            Err(CkhManagerError::Missing("credential.subgraph.username"))
        );
    }

    #[test]
    fn errors_give_the_place_but_not_the_text() {
        for login in
            ["hunter2", "{ username: u, password: *hunter2 }", "{ username: u, password: [hunter2] }"]
        {
            let error = read_ckh_manager(&format!("credential:\n  subgraph: {login}\n")).unwrap_err();
            assert!(matches!(error, CkhManagerError::Malformed { line: 2, .. }), "{error}");
            assert!(!format!("{error} {error:?}").contains("hunter2"));
        }
    }
}
