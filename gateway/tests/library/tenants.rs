//! Observers at the commit gate, and a rewriter of the program's own.

use std::sync::Arc;

use housegate::{
    Builder, Database, NetworkSnapshot, NetworkStateError, NetworkStateSource, Observer, Permission,
    RewriteError, RewriteRequest, Rewriter, Ruling, StatementEvent, TableAccess, async_trait,
};
use housegate_tests::{ClickHouse, scratch_dir};
use parking_lot::Mutex;
use serde_json::json;
use tempfile::TempDir;

use crate::{Running, builder, upstream};

/// A gateway with tenants and no accounts, its physical database, and the folder of its state file.
fn with_tenants() -> (Builder, String, TempDir) {
    let (physical, dir) = (ClickHouse::shared().create_database("phys"), scratch_dir());
    let keys = json!({
        "upstream": upstream(),
        "rewriter": { "physical_database": physical },
        "network_state": { "file": dir.path().join("state.json") },
    });
    (builder(keys), physical, dir)
}

/// Refuses or finishes a statement that has that word in it.
#[derive(Default)]
struct Witness {
    seen: Mutex<Vec<StatementEvent>>,
    failures: Mutex<Vec<(String, i32)>>,
}

#[async_trait]
impl Observer for Witness {
    fn subscribes_to(&self, kind: &str) -> bool {
        kind != "SELECT"
    }

    async fn before(&self, event: &StatementEvent) -> Ruling {
        self.seen.lock().push(event.clone());
        match &event.sql {
            sql if sql.contains("refused") => Ruling::Refuse("not today".to_owned()),
            sql if sql.contains("finished") => Ruling::Finish,
            _ => Ruling::Pass,
        }
    }

    async fn after_failure(&self, event: &StatementEvent, code: i32, _: &str) {
        self.failures.lock().push((event.kind.clone(), code));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn observers_pass_refuse_or_finish_and_hear_of_failure() {
    let ((builder, physical, _dir), [first, second]) =
        (with_tenants(), [(); 2].map(|()| Arc::<Witness>::default()));
    let running =
        Running::start(&builder.observer(first.clone()).observer(second.clone()).build().unwrap()).await;
    let mut client = running.connect("").unwrap();
    let create = |name: &str| format!("CREATE TABLE shop.{name} (id UInt8) ENGINE = Memory");

    client.execute("CREATE DATABASE shop").unwrap();
    client.execute(&create("t")).unwrap();
    let event = second.seen.lock().last().cloned().unwrap();
    assert_eq!((event.kind.as_str(), &event.sql), ("CREATE_TABLE", &create("t")));
    assert_eq!(event.accesses, [TableAccess::new("shop", Some("t".to_owned()), Permission::WRITE)]);
    assert!(event.rewritten_sql.contains("`shop.t`"), "{event:?}");

    let refusal = client.execute(&create("refused")).unwrap_err();
    assert!(
        refusal.code() == Some(403) && refusal.to_string().contains("commitgate (CREATE_TABLE): not today")
    );
    client.execute(&create("finished")).unwrap();
    client.execute("CREATE DATABASE finished").unwrap();
    assert_eq!(ClickHouse::shared().sql(&format!("SHOW TABLES FROM {physical}")), "shop.t");
    assert_eq!(client.value("SELECT name FROM system.databases").unwrap(), "shop");

    assert_eq!(client.execute(&create("t")).unwrap_err().code(), Some(57));
    assert_eq!(client.execute("DROP TABLE unknown.t").unwrap_err().code(), Some(81));
    assert_eq!([first.seen.lock().len(), second.seen.lock().len()], [6, 3]);
    for witness in [first, second] {
        assert_eq!(*witness.failures.lock(), [("CREATE_TABLE".to_owned(), 57)]);
    }
    drop(client);
    running.stop().await;
}

/// Keeps the list of databases itself, and serves it as network state.
#[derive(Default)]
struct Registrar(Mutex<Vec<String>>);

#[async_trait]
impl Observer for Registrar {
    async fn before(&self, event: &StatementEvent) -> Ruling {
        if event.kind == "CREATE_DATABASE" {
            self.0.lock().push(event.accesses[0].database.clone());
        }
        Ruling::Pass
    }
}

#[async_trait]
impl NetworkStateSource for Registrar {
    async fn next(&self) -> Result<Option<Arc<NetworkSnapshot>>, NetworkStateError> {
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        let databases: Vec<_> = self.0.lock().iter().map(|name| Database::new(name.as_str(), 0)).collect();
        Ok(Some(Arc::new(NetworkSnapshot::default().with_databases(databases))))
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn an_observer_may_keep_the_record_where_the_gateway_cannot() {
    let registrar = Arc::<Registrar>::default();
    let unobserved =
        Running::start(&with_tenants().0.network_state(registrar.clone()).build().unwrap()).await;
    let refusal = unobserved.value("CREATE DATABASE shop").unwrap_err().to_string();
    assert!(refusal.contains("an observer that records it"), "{refusal}");
    unobserved.stop().await;

    let gateway = with_tenants().0.network_state(registrar.clone()).observer(registrar).build().unwrap();
    let running = Running::start(&gateway).await;
    running.connect("").unwrap().execute("CREATE DATABASE shop").unwrap();
    housegate_tests::eventually("it is listed", || {
        running.value("SHOW DATABASES").is_ok_and(|name| name == "shop")
    });
    running.stop().await;
}

/// Answers every SELECT with what it was told about it.
struct Parrot;

#[async_trait]
impl Rewriter for Parrot {
    async fn rewrite(&self, request: &RewriteRequest) -> Result<String, RewriteError> {
        let told = format!("{} of {}", request.current_database, request.databases.join(","));
        Ok(if request.sql.contains("broken") { "SELECT nope".to_owned() } else { format!("SELECT '{told}'") })
    }

    async fn restore_error(&self, request: &RewriteRequest, _: &str) -> Option<String> {
        Some(format!("{} went wrong", request.sql))
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_programs_own_rewriter_comes_after_the_checks() {
    let (builder, _, _dir) = with_tenants();
    let running = Running::start(&builder.rewriter(Arc::new(Parrot)).build().unwrap()).await;
    let mut client = running.connect("").unwrap();
    for sql in ["CREATE DATABASE shop", "CREATE DATABASE crm", "USE shop"] {
        client.execute(sql).unwrap();
    }
    assert_eq!(client.value("SELECT * FROM t").unwrap(), "shop of crm,shop");
    assert!(client.value("SELECT broken").unwrap_err().to_string().contains("SELECT broken went wrong"));
    assert_eq!(client.value("SELECT * FROM rival.t").unwrap_err().code(), Some(81));
    assert_eq!(client.value("SELECT * FROM merge('t')").unwrap_err().code(), Some(403));
    drop(client);
    running.stop().await;
}
