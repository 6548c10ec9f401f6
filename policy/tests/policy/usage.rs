//! Balance checks over gRPC, and their cache.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::FutureExt;
use housegate_policy::{GrpcUsageClient, Identity, Usage, UsageClient, UsageMetrics};
use housegate_proto::rpc::usage::query_usage_service_server::{QueryUsageService, QueryUsageServiceServer};
use housegate_proto::rpc::usage::{
    CheckQueryBalanceRequest, CheckQueryBalanceResponse, ReportQueryUsageRequest, ReportQueryUsageResponse,
};
use housegate_tests::{Redis, eventually, free_address};
use parking_lot::Mutex;
use prometheus::Registry;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};

use crate::{ALICE, Background, client_of, metric};

/// A stand-in for sentio-node, which cannot run in tests, built from its contract. A payer that is a number
/// is refused with that reason, `error` fails, `silent` gets no answer, and any other is allowed.
#[derive(Clone, Default)]
struct Service {
    checks: Arc<Mutex<Vec<CheckQueryBalanceRequest>>>,
    reports: Arc<Mutex<Vec<ReportQueryUsageRequest>>>,
}

#[tonic::async_trait]
impl QueryUsageService for Service {
    async fn check_query_balance(
        &self,
        request: Request<CheckQueryBalanceRequest>,
    ) -> Result<Response<CheckQueryBalanceResponse>, Status> {
        let request = request.into_inner();
        self.checks.lock().push(request.clone());
        match (request.account.as_str(), request.account.parse()) {
            ("error", _) => Err(Status::internal("broken")),
            ("silent", _) => std::future::pending().await,
            (_, Ok(reason)) => Ok(Response::new(CheckQueryBalanceResponse { status: false, reason })),
            (_, Err(_)) => Ok(Response::new(CheckQueryBalanceResponse { status: true, reason: 0 })),
        }
    }

    async fn report_query_usage(
        &self,
        request: Request<ReportQueryUsageRequest>,
    ) -> Result<Response<ReportQueryUsageResponse>, Status> {
        self.reports.lock().push(request.into_inner());
        Ok(Response::new(ReportQueryUsageResponse {}))
    }
}

impl Service {
    fn serve(&self, address: SocketAddr) -> Background {
        let server = Server::builder().add_service(QueryUsageServiceServer::new(self.clone()));
        let serving = server.serve_with_incoming(TcpIncoming::bind(address).unwrap());
        Background::spawn(async move { serving.await.unwrap() })
    }
}

fn usage_at(address: SocketAddr, redis: Option<&Redis>, registry: &Registry) -> Usage {
    let client = Arc::new(GrpcUsageClient::new(&address.to_string()).unwrap());
    Usage::new(client, redis.map(client_of), UsageMetrics::new(registry))
}

fn start(redis: Option<&Redis>, registry: &Registry) -> (Usage, Service, Background) {
    let (address, service) = (free_address(), Service::default());
    let server = service.serve(address);
    (usage_at(address, redis, registry), service, server)
}

pub(crate) fn paid_by(payer: &str) -> Identity {
    Identity { signer: Some(ALICE), payer: Some(payer.to_owned()), ..Identity::default() }
}

#[tokio::test]
async fn refusals_name_their_reason_and_are_cached_in_memory() {
    let (usage, service, _server) = start(None, &Registry::new());
    for (payer, prefix) in [
        ("0", "QUERY_REJECTED (code=1001): "),
        ("1", "INSUFFICIENT_BALANCE (code=1003): "),
        ("2", "UNAUTHORIZED_SIGNER (code=1002): "),
        ("77", "QUERY_REJECTED (code=1001): "),
    ]
    .repeat(2)
    {
        let message = usage.check(&paid_by(payer)).await.unwrap_err().message;
        assert!(message.starts_with(prefix), "{message}");
        assert!(message.ends_with(&format!("payer={payer} signer={ALICE}")), "{message}");
    }
    assert_eq!(service.checks.lock().len(), 4);
}

#[tokio::test]
async fn the_signer_pays_by_default_and_unsigned_or_bypass_queries_are_free() {
    let (usage, service, _server) = start(None, &Registry::new());
    let own = Identity { signer: Some(ALICE), ..Identity::default() };
    for identity in [own, Identity::default(), Identity { bypass: true, ..paid_by("1") }] {
        assert_eq!(usage.check(&identity).await, Ok(()));
        usage.record(&identity);
    }
    tokio::spawn(async move { usage.flush().await }).await.unwrap();
    let (account, signer) = (ALICE.to_string(), ALICE.to_string());
    let check = CheckQueryBalanceRequest { account: account.clone(), signer: signer.clone() };
    assert_eq!(*service.checks.lock(), [check]);
    assert_eq!(*service.reports.lock(), [ReportQueryUsageRequest { account, amount: 1, signer }]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_redis_cache_is_shared_with_go_nodes() {
    let redis = Redis::start();
    let (usage, service, _server) = start(Some(&redis), &Registry::new());
    let key = |payer: &str| format!("query_check:{payer}:{ALICE}");
    for (payer, cached) in [("Rich", "ok"), ("0", "0"), ("1", "1"), ("2", "2")] {
        assert_eq!(usage.check(&paid_by(payer)).await.is_ok(), cached == "ok");
        assert_eq!(redis.command(&["GET", &key(payer)]), cached);
        assert!((200..=300).contains(&redis.command(&["TTL", &key(payer)]).parse::<i32>().unwrap()));
    }
    redis.command(&["MSET", &key("1"), "ok", &key("Rich"), "something new"]);
    assert_eq!(usage.check(&paid_by("1")).await, Ok(()));
    assert!(usage.check(&paid_by("Rich")).await.unwrap_err().message.starts_with("QUERY_REJECTED"));
    assert_eq!(service.checks.lock().len(), 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn while_redis_is_down_the_service_is_asked() {
    let (redis, registry) = (Redis::start(), Registry::new());
    let (usage, _service, _server) = start(Some(&redis), &registry);
    let running = usage.clone();
    let _loop = Background::spawn(async move { running.run().await });
    redis.kill();
    assert!(usage.check(&paid_by("1")).await.is_err());

    redis.restart();
    eventually("Redis is reached", || metric(&registry, "housegate_usage_redis_up", None) == 1);
    assert!(tokio::spawn(async move { usage.check(&paid_by("1")).await }).await.unwrap().is_err());
    assert_eq!(redis.command(&["DBSIZE"]), "1");
}

#[tokio::test]
async fn errors_allow_the_query_and_are_not_cached() {
    let (address, registry, service) = (free_address(), Registry::new(), Service::default());
    let usage = usage_at(address, None, &registry);
    assert_eq!(usage.check(&paid_by("1")).await, Ok(()));

    let _server = service.serve(address);
    assert_eq!(usage.check(&paid_by("error")).await, Ok(()));
    assert!(usage.check(&paid_by("1")).await.is_err());
    assert_eq!(metric(&registry, "housegate_usage_checks_total", Some("failed_open")), 2);
}

#[tokio::test]
async fn only_the_first_check_waits_for_a_silent_service() {
    let (usage, _service, _server) = start(None, &Registry::new());
    assert!(usage.check(&paid_by("1")).await.is_err());
    assert_eq!(usage.check(&paid_by("silent")).await, Ok(()));
    assert_eq!(usage.check(&paid_by("silent")).now_or_never(), Some(Ok(())));
    assert!(usage.check(&paid_by("1")).await.is_err());
}

#[test]
fn the_client_outlives_the_runtime_of_its_first_call() {
    let (address, service) = (free_address(), Service::default());
    let client = GrpcUsageClient::new(&format!("http://{address}")).unwrap();
    let runtime = || tokio::runtime::Runtime::new().unwrap();
    let lasting = runtime();
    let _entered = lasting.enter();
    let _server = service.serve(address);
    runtime().block_on(client.report("p", ALICE)).unwrap();
    let _may_fail = lasting.block_on(client.report("p", ALICE));
    lasting.block_on(client.report("p", ALICE)).unwrap();
}

#[test]
fn addresses_are_checked_without_a_runtime() {
    for address in ["localhost:1", ":1", "[::1]:1", "http://localhost:80/", "dns:///localhost:1"] {
        assert!(GrpcUsageClient::new(address).is_ok(), "{address}");
    }
    for address in ["", "localhost", "https://localhost:1", "local host:1", "localhost:99999"] {
        assert!(GrpcUsageClient::new(address).is_err(), "{address}");
    }
}
