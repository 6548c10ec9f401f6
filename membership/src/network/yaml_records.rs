//! The Go proxy's YAML layout of network state. Sections and fields that we do not use are ignored.

use std::collections::HashMap;
use std::fmt;

use serde::de::{self, SeqAccess, Unexpected, Visitor};
use serde::{Deserialize, Deserializer};

use super::{Database, Indexer, NetworkSnapshot, Permission};

/// Room for a million databases with their tables; the parser's default suits a config file.
const MAX_NODES: usize = 50_000_000;
const MAX_TEXT_BYTES: usize = 512 * 1024 * 1024;

/// A key with nothing under it counts as an empty map.
type Section<K, V> = Option<HashMap<K, V>>;

#[derive(Default, Deserialize)]
#[serde(default, expecting = "a map of network state sections")]
struct Document {
    indexer_infos: Section<Number<u64>, IndexerYaml>,
    database_infos: Section<String, DatabaseYaml>,
    database_permissions: Section<String, Section<String, PermissionYaml>>,
    operators: Section<String, Option<Vec<String>>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct IndexerYaml {
    indexer_url: Option<String>,
    clickhouse_proxy_port: Number<u16>,
    signer: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct DatabaseYaml {
    indexer_id: Number<u64>,
    pending_delete: bool,
}

pub(super) fn parse(text: &str) -> Result<NetworkSnapshot, serde_saphyr::Error> {
    let options = serde_saphyr::options! {
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_nodes: MAX_NODES,
            max_events: 2 * MAX_NODES,
            max_aliases: MAX_NODES,
            max_merge_keys: MAX_NODES,
            max_total_scalar_bytes: MAX_TEXT_BYTES,
            // Many databases may share one anchor; the totals above still bound the expansion.
            enforce_alias_anchor_ratio: false,
        },
    };
    let document =
        serde_saphyr::from_str_with_options::<Option<Document>>(text, options)?.unwrap_or_default();

    let indexers = document.indexer_infos.into_iter().flatten().map(|(id, indexer)| {
        Indexer::new(id.0, indexer.indexer_url.unwrap_or_default(), indexer.clickhouse_proxy_port.0)
            .with_signer(&indexer.signer.unwrap_or_default())
    });
    let databases = document.database_infos.into_iter().flatten().map(|(name, database)| {
        Database::new(name, database.indexer_id.0).with_pending_delete(database.pending_delete)
    });
    let grants = document.database_permissions.iter().flatten().flat_map(|(account, grants)| {
        grants
            .iter()
            .flatten()
            .map(|(database, permission)| (account.as_str(), database.as_str(), permission.0))
    });
    let operators = document.operators.iter().flatten().flat_map(|(owner, signers)| {
        signers.iter().flatten().map(|signer| (owner.as_str(), signer.as_str()))
    });
    Ok(NetworkSnapshot::default()
        .with_indexers(indexers)
        .with_databases(databases)
        .with_permissions(grants)
        .with_operators(operators))
}

/// A decimal number, quoted or not.
#[derive(Default, PartialEq, Eq, Hash)]
struct Number<T>(T);

impl<'de, T: std::str::FromStr<Err: fmt::Display>> Deserialize<'de> for Number<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse()
            .map(Self)
            .map_err(|error| de::Error::custom(format_args!("bad number {text:?}: {error}")))
    }
}

/// Bits, one name, or a list of either.
struct PermissionYaml(Permission);

impl<'de> Deserialize<'de> for PermissionYaml {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(PermissionVisitor).map(Self)
    }
}

struct PermissionVisitor;

impl<'de> Visitor<'de> for PermissionVisitor {
    type Value = Permission;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("read, write, admin, a list of them, or a number (8 is the owner)")
    }

    fn visit_u64<E: de::Error>(self, bits: u64) -> Result<Permission, E> {
        Ok(Permission::from_bits(bits))
    }

    fn visit_i64<E: de::Error>(self, bits: i64) -> Result<Permission, E> {
        u64::try_from(bits)
            .map(Permission::from_bits)
            .map_err(|_| E::invalid_value(Unexpected::Signed(bits), &self))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Permission, E> {
        match text.to_ascii_lowercase().as_str() {
            "read" => Ok(Permission::READ),
            "write" => Ok(Permission::WRITE),
            "admin" => Ok(Permission::ADMIN),
            bits => bits
                .parse()
                .map(Permission::from_bits)
                .map_err(|_| E::invalid_value(Unexpected::Str(text), &self)),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Permission, A::Error> {
        let mut all = Permission::default();
        while let Some(PermissionYaml(permission)) = items.next_element()? {
            all = all | permission;
        }
        Ok(all)
    }
}
