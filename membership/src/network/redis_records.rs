//! The JSON records in the Go proxy's Redis hashes. Fields that we do not use are ignored.

use std::collections::HashMap;

use anyhow::ensure;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Database, Indexer, NetworkSnapshot, Permission};

/// What all the hashes' keys start with.
pub(super) const KEY_PREFIX: &str = "statemirror:v1:";

/// The value under one field of one hash.
pub(super) trait Record: Sized + Send + 'static {
    /// The hash's key, after the prefix.
    const HASH: &str;

    fn parse(field: &str, json: &str) -> anyhow::Result<Self>;

    /// What was left out of a record that is otherwise in use.
    fn flaw(&self) -> Option<String> {
        None
    }

    /// Replaces this kind of record in `snapshot`.
    fn install(records: Vec<&Self>, snapshot: NetworkSnapshot) -> NetworkSnapshot;
}

fn parse_object<T: DeserializeOwned>(json: &str) -> anyhow::Result<T> {
    // Serde would also fill a struct from an array.
    ensure!(json.trim_start().starts_with('{'), "it is not a JSON object");
    Ok(serde_json::from_str(json)?)
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct IndexerJson {
    indexer_url: Option<String>,
    clickhouse_proxy_port: Option<u16>,
    signer: Option<String>,
}

impl Record for Indexer {
    const HASH: &str = "IndexerInfos";

    fn parse(field: &str, json: &str) -> anyhow::Result<Self> {
        let record: IndexerJson = parse_object(json)?;
        let (host, port) =
            (record.indexer_url.unwrap_or_default(), record.clickhouse_proxy_port.unwrap_or(0));
        Ok(Self::new(field.parse()?, host, port).with_signer(&record.signer.unwrap_or_default()))
    }

    fn install(records: Vec<&Self>, snapshot: NetworkSnapshot) -> NetworkSnapshot {
        snapshot.with_indexers(records.into_iter().cloned())
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct DatabaseJson {
    indexer_id: u64,
    pending_delete: Option<bool>,
}

impl Record for Database {
    const HASH: &str = "Databases";

    fn parse(field: &str, json: &str) -> anyhow::Result<Self> {
        let record: DatabaseJson = parse_object(json)?;
        Ok(Self::new(field, record.indexer_id).with_pending_delete(record.pending_delete.unwrap_or(false)))
    }

    fn install(records: Vec<&Self>, snapshot: NetworkSnapshot) -> NetworkSnapshot {
        snapshot.with_databases(records.into_iter().cloned())
    }
}

/// One account's permissions.
pub(super) struct Grants {
    account: String,
    granted: Vec<(String, Permission)>,
    unreadable: usize,
}

impl Record for Grants {
    const HASH: &str = "DatabasePermissions";

    fn parse(field: &str, json: &str) -> anyhow::Result<Self> {
        let mut grants = Self { account: field.to_owned(), granted: Vec::new(), unreadable: 0 };
        // Go writes an empty map or list as `null`.
        for (database, bits) in
            serde_json::from_str::<Option<HashMap<String, Value>>>(json)?.unwrap_or_default()
        {
            match bits.as_str().map_or(bits.as_u64(), |text| text.parse().ok()) {
                Some(bits) => grants.granted.push((database, Permission::from_bits(bits))),
                None => grants.unreadable += 1,
            }
        }
        Ok(grants)
    }

    fn flaw(&self) -> Option<String> {
        (self.unreadable > 0)
            .then(|| format!("{} of its permissions are not decimal numbers", self.unreadable))
    }

    fn install(records: Vec<&Self>, snapshot: NetworkSnapshot) -> NetworkSnapshot {
        snapshot.with_permissions(records.into_iter().flat_map(|grants| {
            grants.granted.iter().map(|(database, permission)| (&*grants.account, &**database, *permission))
        }))
    }
}

/// The signers who may act for one owner.
pub(super) struct Operators {
    owner: String,
    signers: Vec<String>,
}

impl Record for Operators {
    const HASH: &str = "Operators";

    fn parse(field: &str, json: &str) -> anyhow::Result<Self> {
        Ok(Self {
            owner: field.to_owned(),
            signers: serde_json::from_str::<Option<_>>(json)?.unwrap_or_default(),
        })
    }

    fn install(records: Vec<&Self>, snapshot: NetworkSnapshot) -> NetworkSnapshot {
        snapshot.with_operators(
            records
                .into_iter()
                .flat_map(|record| record.signers.iter().map(|signer| (&*record.owner, &**signer))),
        )
    }
}
