//! The client of sentio-node's `QueryUsageService`.

use std::error::Error;

use async_trait::async_trait;
use housegate_proto::rpc::usage::query_usage_service_client::QueryUsageServiceClient;
use housegate_proto::rpc::usage::{CheckQueryBalanceRequest, RejectionReason, ReportQueryUsageRequest};
use tonic::Status;
use tonic::transport::Channel;

use super::client::{UsageClient, UsageError, Verdict};
use crate::Address;
use crate::grpc::LazyChannel;

/// The built-in [`UsageClient`]: plaintext gRPC.
#[derive(Debug)]
pub struct GrpcUsageClient(LazyChannel);

impl GrpcUsageClient {
    /// A client of the service at `host:port` or `http://host:port`. It connects when it is first used.
    pub fn new(address: &str) -> Result<Self, UsageError> {
        LazyChannel::new(address).map(Self).map_err(UsageError::new)
    }

    fn service(&self) -> QueryUsageServiceClient<Channel> {
        QueryUsageServiceClient::new(self.0.get())
    }

    fn failure(&self, status: &Status) -> UsageError {
        self.0.note_failure(status);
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
