//! The YAML file.

use std::fmt::Write;
use std::fs;

use housegate_membership::{Indexer, NetworkStateError, Permission};
use tempfile::NamedTempFile;

use crate::{Follower, owner};

const STATE: &str = r#"
indexer_infos:
  1: { indexer_id: 1, indexer_url: 10.0.0.1, clickhouse_proxy_port: 9001, compute_node_rpc_port: 1 }
  "2": { indexer_url: gw-b, clickhouse_proxy_port: "9002", signer: 0x00000000000000000000000000000000000000Ab }
processor_infos:
database_infos:
  sales: &first { indexer_id: 1, owner: 0xFF00000000000000000000000000000000000001, tables: [{ table_id: t }] }
  007: { <<: *first }
  old: { indexer_id: 2, pending_delete: true }
database_permissions:
  0x000000000000000000000000000000000000dEaD: { sales: [READ, admin], 007: 8 }
  0xFF00000000000000000000000000000000000001: { sales: write }
  0xFF00000000000000000000000000000000000002:
operators:
  0x01: [0x02]
"#;

fn open(bytes: impl AsRef<[u8]>) -> Result<(NamedTempFile, Follower), NetworkStateError> {
    let file = NamedTempFile::with_suffix(".YML").unwrap();
    fs::write(&file, bytes).unwrap();
    let follower = Follower::open(file.path().to_str().unwrap(), None)?;
    Ok((file, follower))
}

#[tokio::test]
async fn the_go_layout_loads_however_it_was_saved() {
    let from_windows = format!("\u{feff}{}", STATE.replace('\n', "\r\n"));
    let utf16 = from_windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [STATE.into(), from_windows.into_bytes(), utf16] {
        let (_file, follower) = open(bytes).unwrap();
        let state = follower.until(|_| true).await;
        assert_eq!(state.indexer(1), Some(&Indexer::new(1, "10.0.0.1", 9001)));
        assert_eq!(state.signers().collect::<Vec<_>>(), [format!("0x{:040x}", 0xab)]);
        assert_eq!(["sales", "007", "old"].map(|name| owner(&state, name)), [Some(1), Some(1), None]);
        let account = format!("0x{:040x}", 0xdead);
        assert_eq!(state.permission(&account, "sales"), Permission::READ | Permission::ADMIN);
        assert_eq!(state.permission(&account, "007"), Permission::OWNER);
        assert_eq!(state.permission(&format!("0xff{:038}", 1), "sales"), Permission::WRITE);
        assert!(state.is_operator("0x01", "0x02"));
    }
    assert!(open("# nothing yet\n").is_ok() && open("").is_ok());
}

#[test]
fn a_bad_file_is_refused_with_line_and_cause() {
    for (text, line, cause) in [
        ("database_permissions:\n  0xaa:\n    sales: raed\n", "line 3", "raed"),
        ("indexer_infos:\n  1:\n    clickhouse_proxy_port: 70000\n", "line 3", "70000"),
        ("database_infos:\n  a: {}\n  a: {}\n", "line 3", "duplicate"),
        ("database_infos: [\n", "line 1", ""),
    ] {
        let error = open(text).err().unwrap().to_string();
        assert!(error.contains(".YML") && error.contains(line) && error.contains(cause), "{error}");
    }
    assert!(Follower::open("no/such.yaml", None).err().unwrap().to_string().contains("no/such.yaml"));
}

#[tokio::test]
async fn a_changed_file_is_reloaded_and_a_bad_one_reported_until_it_is_mended() {
    let placing = |indexer_id| format!("database_infos: {{ sales: {{ indexer_id: {indexer_id} }} }}");
    let (file, follower) = open(placing(1)).unwrap();
    follower.until(|state| owner(state, "sales") == Some(1)).await;
    assert_eq!(follower.source.next().await, Ok(None));
    fs::write(&file, placing(2)).unwrap();
    follower.until(|state| owner(state, "sales") == Some(2)).await;

    fs::write(&file, "").unwrap();
    follower.until_error("empty").await;
    assert!(follower.source.next().await.is_err());
    fs::remove_file(&file).unwrap();
    follower.until_error("cannot read").await;
    fs::write(&file, placing(3)).unwrap();
    follower.until(|state| owner(state, "sales") == Some(3)).await;
}

#[tokio::test]
async fn a_file_may_hold_many_databases() {
    let mut text = "database_infos:\n".to_owned();
    for number in 0..100_000 {
        writeln!(text, "  db{number}: {{ indexer_id: 1 }}").unwrap();
    }
    let (_file, follower) = open(text).unwrap();
    assert_eq!(follower.until(|_| true).await.databases().len(), 100_000);
}
