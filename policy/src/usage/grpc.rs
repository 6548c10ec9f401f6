//! The client of sentio-node's `QueryUsageService`.

use std::error::Error;
use std::time::Duration;

use async_trait::async_trait;
use housegate_proto::rpc::usage::query_usage_service_client::QueryUsageServiceClient;
use housegate_proto::rpc::usage::{CheckQueryBalanceRequest, RejectionReason, ReportQueryUsageRequest};
use parking_lot::Mutex;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use super::client::{UsageClient, UsageError, Verdict};
use crate::Address;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Finds a connection whose other end vanished. HTTP/2 pings would too, but Go servers punish those.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// The built-in [`UsageClient`]: plaintext gRPC.
#[derive(Debug)]
pub struct GrpcUsageClient {
    endpoint: Endpoint,
    /// Made on first use, because a channel needs a runtime.
    channel: Mutex<Option<Channel>>,
}

impl GrpcUsageClient {
    /// A client of the service at `host:port` or `http://host:port`. It connects when it is first used.
    pub fn new(address: &str) -> Result<Self, UsageError> {
        let address = address.trim();
        let authority = ["http://", "dns:///"].iter().find_map(|scheme| address.strip_prefix(scheme));
        let authority = authority.unwrap_or(address).trim_end_matches('/');
        let default_host = if authority.starts_with(':') { "localhost" } else { "" };
        let endpoint = Endpoint::from_shared(format!("http://{default_host}{authority}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port().is_some() && !authority.contains(['/', '@']))
            .ok_or_else(|| UsageError::new("the address must be host:port, and the service plaintext gRPC"))?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_keepalive(Some(KEEPALIVE));
        Ok(Self { endpoint, channel: Mutex::new(None) })
    }

    fn service(&self) -> QueryUsageServiceClient<Channel> {
        QueryUsageServiceClient::new(
            self.channel.lock().get_or_insert_with(|| self.endpoint.connect_lazy()).clone(),
        )
    }

    fn failure(&self, status: &Status) -> UsageError {
        // A channel reconnects by itself, but not once the runtime that it was made on has stopped.
        // That case has no error of its own, and shows as an unknown status.
        if status.code() == tonic::Code::Unknown {
            *self.channel.lock() = None;
        }
        let cause = std::iter::successors(status.source(), |error| (*error).source()).last();
        let cause = cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
        UsageError::new(format!("{:?}: {:?}{cause}", status.code(), status.message()))
    }
}

#[async_trait]
impl UsageClient for GrpcUsageClient {
    async fn check(&self, payer: &str, signer: Address) -> Result<Verdict, UsageError> {
        let request = CheckQueryBalanceRequest { account: payer.to_owned(), signer: signer.to_string() };
        let reply =
            self.service().check_query_balance(request).await.map_err(|status| self.failure(&status))?;
        let reply = reply.into_inner();
        Ok(match reply.reason() {
            _ if reply.status => Verdict::Allowed,
            RejectionReason::InsufficientBalance => Verdict::InsufficientBalance,
            RejectionReason::UnauthorizedSigner => Verdict::UnauthorizedSigner,
            RejectionReason::Unknown => Verdict::Rejected,
        })
    }

    async fn report(&self, payer: &str, signer: Address) -> Result<(), UsageError> {
        let request =
            ReportQueryUsageRequest { account: payer.to_owned(), amount: 1, signer: signer.to_string() };
        self.service().report_query_usage(request).await.map(drop).map_err(|status| self.failure(&status))
    }
}
