//! Each part that a program supplies is the one that is used.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use housegate::{
    Address, CredentialProvider, Credentials, Database, Indexer, KeySigner, NetworkSnapshot,
    NetworkStateError, NetworkStateSource, RedisClient, Refusal, Replica, ReplicaList, Signer, UsageClient,
    UsageError, Validator, Verdict, async_trait,
};
use housegate_proto::{Query, Setting};
use housegate_tests::{ClickHouse, Redis, eventually, free_address};
use parking_lot::Mutex;
use serde_json::json;

use crate::{Running, builder, upstream};

const FRIEND: Address = Address::from_bytes([0xf1; 20]);
const REPLICA: &str = "SELECT getMacro('replica')";

/// A part whose answer a test can change.
struct Changing<T>(Mutex<T>);

fn changing<T>(value: T) -> Arc<Changing<T>> {
    Arc::new(Changing(Mutex::new(value)))
}

impl ReplicaList for Changing<&'static ClickHouse> {
    fn replicas(&self) -> Vec<Replica> {
        vec![Replica::new("127.0.0.1", self.0.lock().address().port())]
    }
}

impl CredentialProvider for Changing<Credentials> {
    fn credentials(&self) -> Credentials {
        self.0.lock().clone()
    }
}

#[async_trait]
impl NetworkStateSource for Changing<Option<NetworkSnapshot>> {
    async fn next(&self) -> Result<Option<Arc<NetworkSnapshot>>, NetworkStateError> {
        let change = self.0.lock().take();
        if change.is_none() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(change.map(Arc::new))
    }
}

/// Keeps the payers that it was told to bill.
#[async_trait]
impl UsageClient for Changing<Vec<String>> {
    async fn check(&self, payer: &str, _: Address) -> Result<Verdict, UsageError> {
        Ok(if payer == "poor" { Verdict::InsufficientBalance } else { Verdict::Allowed })
    }

    async fn report(&self, payer: &str, _: Address) -> Result<(), UsageError> {
        self.0.lock().push(payer.to_owned());
        Ok(())
    }
}

struct Password;

#[async_trait]
impl Validator for Password {
    async fn validate(&self, token: &str, _sql: &[u8]) -> Result<Address, Refusal> {
        if token == "mellon" { Ok(FRIEND) } else { Err(Refusal::new("not a friend")) }
    }
}

fn query(settings: &[(&str, &str)]) -> Query {
    let settings = settings.iter().map(|(name, value)| Setting::custom(name, value)).collect();
    Query { settings, ..Query::new("SELECT 1") }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn replicas_and_credentials_are_followed_as_they_change() {
    assert!(builder(json!({})).build().unwrap_err().to_string().contains("nowhere to send queries"));
    let (replicas, login) = (changing(ClickHouse::shared()), changing(Credentials::new("svc", "s3cret")));
    let gateway = builder(json!({})).replicas(replicas.clone()).credentials(login.clone()).build().unwrap();
    let running = Running::start(&gateway).await;
    let who = "SELECT getMacro('replica') || ' ' || currentUser()";
    assert_eq!(running.value(who).unwrap(), "a svc");

    let other = ClickHouse::shared_b();
    (*replicas.0.lock(), *login.0.lock()) = (other, Credentials::new("default", ""));
    eventually("both are in force", || running.value(who).is_ok_and(|who| who == "b default"));
    running.stop().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_validator_the_usage_client_and_the_redis_client_are_used() {
    let (redis, billed) = (Redis::start(), changing(Vec::new()));
    let (named, limit) = (free_address(), json!({ "enabled": true, "fail_open": false }));
    let gateway =
        builder(json!({ "upstream": upstream(), "redis_default_addr": named, "concurrency_limit": limit }))
            .validator(Arc::new(Password))
            .usage_client(billed.clone())
            .redis_client(
                named.to_string(),
                RedisClient::open(format!("redis://{}", redis.address())).unwrap(),
            )
            .build()
            .unwrap();
    let running = Running::start(&gateway).await;
    let mut client = running.connect("").unwrap();
    let token = ("SQL_x_auth_token", "mellon");
    for (settings, reason) in [
        (&[][..], "missing authentication token"),
        (&[("SQL_x_auth_token", "foe")], "not a friend"),
        (&[token, ("SQL_x_payer", "poor")], "INSUFFICIENT_BALANCE"),
    ] {
        let error = client.run(&query(settings)).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
    client.run(&query(&[token])).unwrap();
    drop(client);
    running.stop().await;

    assert_eq!(*billed.0.lock(), [FRIEND.to_string()]);
    assert_eq!(redis.command(&["GET", &format!("query_check:{FRIEND}:{FRIEND}")]), "ok");
    let statistics = redis.command(&["INFO", "commandstats"]);
    assert!(statistics.contains("cmdstat_zadd") && statistics.contains("cmdstat_hscan"), "{statistics}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_hosts_signer_alone_may_claim_maintenance_which_is_not_billed() {
    let [own, other] = [1, 2].map(|seed| Arc::new(KeySigner::from_seed([seed; 32])));
    let (billed, auth) =
        (changing(Vec::new()), json!({ "enabled": true, "allowed_addresses": [other.address()] }));
    let server = builder(json!({ "upstream": upstream(), "auth": auth })).signer(own.clone());
    let server = Running::start(&server.usage_client(billed.clone()).build().unwrap()).await;
    for (key, may_maintain) in [(&own, true), (&other, false)] {
        let sidecar = builder(json!({ "sidecar": { "mode": true, "upstream": server.address } }));
        let sidecar = Running::start(&sidecar.signer(key.clone()).build().unwrap()).await;
        let outcome = sidecar.connect("").unwrap().run(&query(&[("SQL_sentio_maintenance", "1")]));
        assert_eq!(outcome.err().and_then(|error| error.code()), (!may_maintain).then_some(403));
        assert_eq!(sidecar.value("SELECT 1").unwrap(), "1");
        sidecar.stop().await;
    }
    server.stop().await;
    assert_eq!(billed.0.lock().len(), 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn network_state_and_a_late_indexer_id_decide_where_a_session_goes() {
    let database = ClickHouse::shared().create_database("both");
    ClickHouse::shared_b().sql(&format!("CREATE DATABASE {database}"));
    let key = Arc::new(KeySigner::from_seed([3; 32]));
    let peer = builder(json!({ "upstream": ClickHouse::shared_b().address(), "indexer_id": 2 }));
    let peer = peer.signer(key.clone()).credentials(Arc::new(Credentials::new("svc", "s3cret")));
    let peer = Running::start(&peer.build().unwrap()).await;

    let indexers =
        NetworkSnapshot::default().with_indexers([Indexer::new(2, "127.0.0.1", peer.address.port())]);
    let state = changing(Some(indexers.clone()));
    let id = Arc::new(AtomicU64::new(1));
    let current = Arc::clone(&id);
    let gateway = builder(json!({ "upstream": upstream() })).signer(key).network_state(state.clone());
    let gateway = gateway.indexer_id(move || current.load(Relaxed)).build().unwrap();
    let running = Running::start(&gateway).await;
    let replica = || running.connect(&database)?.value(REPLICA);
    assert_eq!(replica().unwrap_err().code(), Some(81));

    *state.0.lock() = Some(indexers.with_databases([Database::new(&*database, 2)]));
    eventually("the peer serves it", || replica().is_ok_and(|name| name == "b"));
    id.store(2, Relaxed);
    assert_eq!(gateway.indexer_id(), 2);
    eventually("it is local", || replica().is_ok_and(|name| name == "a"));
    running.stop().await;
    peer.stop().await;
}
