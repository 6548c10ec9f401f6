//! A stand-in for sentio-node's usage service, which cannot run in tests. It is built from the contract.

use std::net::SocketAddr;
use std::sync::Arc;

use housegate_proto::rpc::usage::query_usage_service_server::{QueryUsageService, QueryUsageServiceServer};
use housegate_proto::rpc::usage::{
    CheckQueryBalanceRequest, CheckQueryBalanceResponse, ReportQueryUsageRequest, ReportQueryUsageResponse,
};
use housegate_tests::{Gateway, eventually, free_address};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};

/// A payer and a signer.
type Account = (String, String);

#[derive(Default)]
struct Books {
    checks: Mutex<Vec<Account>>,
    reports: Mutex<Vec<Account>>,
    is_holding_reports: watch::Sender<bool>,
}

/// Refuses a payer that is a number, with that number as the reason, and allows any other.
pub struct UsageService {
    address: SocketAddr,
    books: Arc<Books>,
    _runtime: Runtime,
}

impl UsageService {
    pub fn start() -> Self {
        let (address, books) = (free_address(), Arc::<Books>::default());
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let incoming = runtime.block_on(async { TcpIncoming::bind(address) }).unwrap();
        let service = QueryUsageServiceServer::from_arc(Arc::clone(&books));
        runtime.spawn(Server::builder().add_service(service).serve_with_incoming(incoming));
        Self { address, books, _runtime: runtime }
    }

    /// The `usage` section that leads here.
    pub fn section(&self) -> Value {
        json!({ "enabled": true, "sentio_node_addr": self.address })
    }

    pub fn checks(&self) -> Vec<Account> {
        self.books.checks.lock().clone()
    }

    pub fn reports(&self) -> Vec<Account> {
        self.books.reports.lock().clone()
    }

    /// The reports, once `gateways` have sent all that they owe.
    pub fn settled_reports(&self, gateways: &[&Gateway]) -> Vec<Account> {
        for gateway in gateways {
            eventually("no report is pending", || gateway.metric("housegate_usage_pending_reports") == 0.0);
        }
        self.reports()
    }

    /// Makes reports wait, neither booked nor answered.
    pub fn hold_reports(&self, hold: bool) {
        self.books.is_holding_reports.send_replace(hold);
    }
}

#[tonic::async_trait]
impl QueryUsageService for Books {
    async fn check_query_balance(
        &self,
        request: Request<CheckQueryBalanceRequest>,
    ) -> Result<Response<CheckQueryBalanceResponse>, Status> {
        let CheckQueryBalanceRequest { account, signer } = request.into_inner();
        let reason = account.parse().ok();
        self.checks.lock().push((account, signer));
        Ok(Response::new(CheckQueryBalanceResponse { status: reason.is_none(), reason: reason.unwrap_or(0) }))
    }

    async fn report_query_usage(
        &self,
        request: Request<ReportQueryUsageRequest>,
    ) -> Result<Response<ReportQueryUsageResponse>, Status> {
        let ReportQueryUsageRequest { account, amount, signer } = request.into_inner();
        self.is_holding_reports.subscribe().wait_for(|is_holding| !is_holding).await.unwrap();
        self.reports.lock().extend((0..amount).map(|_| (account.clone(), signer.clone())));
        Ok(Response::new(ReportQueryUsageResponse {}))
    }
}
