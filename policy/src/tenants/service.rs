//! The client of the gRPC rewriter service.

use std::collections::HashMap;
use std::error::Error;

use async_trait::async_trait;
use housegate_proto::rpc::rewriter::rewriter_service_client::RewriterServiceClient;
use housegate_proto::rpc::rewriter::{
    AccessedTable, RemoteTable, RemoteUpstream, RewriteCode, RewriteErrorMessageRequest, RewriteOption,
    RewriteSqlRequest, RewriteSqlResponse, RewriteTableDynamicArgs, RewriteTableNameArgs,
    RewriteTableStaticArgs, TableWithDatabase,
};
use tonic::transport::Channel;
use tonic::{ConnectError, Status};

use super::rewriter::{RewriteError, RewriteRequest, Rewriter};
use super::settings::RewriterSettings;
use crate::grpc::LazyChannel;

/// The rewriter's limit on a statement, and room for what rewriting adds.
const MAX_REPLY_BYTES: usize = 96 << 20;

/// The logical database that holds a processor's tables.
pub fn database_of_processor(processor: &str) -> String {
    format!("{processor}_0")
}

/// A [`Rewriter`] over plaintext gRPC.
pub struct RewriterService {
    channel: LazyChannel,
    settings: RewriterSettings,
    /// The real database in which statically mapped tables lie.
    static_database: String,
}

impl RewriterService {
    /// A client that connects when it is first used.
    pub fn new(settings: &RewriterSettings, static_database: String) -> Result<Self, &'static str> {
        Ok(Self {
            channel: LazyChannel::new(&settings.service_addr)?,
            settings: settings.clone(),
            static_database,
        })
    }

    fn client(&self) -> RewriterServiceClient<Channel> {
        RewriterServiceClient::new(self.channel.get()).max_decoding_message_size(MAX_REPLY_BYTES)
    }

    async fn call(&self, sql: &str, options: Vec<RewriteOption>) -> Result<RewriteSqlResponse, RewriteError> {
        let (limit, mut client) = (self.settings.timeout, self.client());
        let calling = client.rewrite(RewriteSqlRequest { sql: sql.to_owned(), options });
        let late = |_| RewriteError::Failed(format!("no answer within {limit:?} (rewriter.timeout)"));
        let answer = tokio::time::timeout(limit, calling).await.map_err(late)?;
        let response =
            answer.inspect_err(|status| self.channel.note_failure(status)).map_err(failure)?.into_inner();
        match RewriteCode::try_from(response.code) {
            Ok(RewriteCode::Success) => Ok(response),
            Ok(code) => Err(RewriteError::Failed(format!("{code:?}: {}", response.message))),
            Err(_) => Err(RewriteError::Failed(format!("code {}: {}", response.code, response.message))),
        }
    }

    fn options(
        &self,
        request: &RewriteRequest,
        static_args: Option<RewriteTableStaticArgs>,
    ) -> Vec<RewriteOption> {
        let physical = Some(&request.physical_database).filter(|name| !name.is_empty());
        let mapped = |physical: &String| {
            request.databases.iter().map(|name| (name.clone(), physical.clone())).collect()
        };
        let remotes = request
            .remotes
            .iter()
            .map(|(database, remote)| (database, remote.indexer_id.to_string(), remote));
        let dynamic_args = RewriteTableDynamicArgs {
            database_map: physical.map(mapped).unwrap_or_default(),
            known_physical_databases: physical.into_iter().cloned().collect(),
            upstream_logical_database_in_context: request.current_database.clone(),
            delim: self.settings.delimiter.clone(),
            upstream_physical_database_in_context: physical.cloned(),
            logical_database_to_remote_upstream_index: remotes
                .clone()
                .map(|(database, id, _)| (database.clone(), id))
                .collect(),
            remote_upstreams: remotes
                .map(|(_, id, remote)| {
                    let (addr, user) = (remote.address.clone(), remote.user.clone());
                    (id, RemoteUpstream { addr, user, password: remote.password().to_owned() })
                })
                .collect(),
        };
        let table_name_args = RewriteTableNameArgs { dynamic_args: Some(dynamic_args), static_args };
        vec![RewriteOption { table_name_args: Some(table_name_args), ..RewriteOption::default() }]
    }

    /// The mappings for the processors' tables among `accessed`, if there are any.
    fn static_args(
        &self,
        request: &RewriteRequest,
        accessed: &[AccessedTable],
    ) -> Option<RewriteTableStaticArgs> {
        let (mut local, mut remote) = (HashMap::new(), HashMap::new());
        for AccessedTable { original_database, original_table } in accessed {
            let processor =
                if original_database.is_empty() { &request.current_database } else { original_database };
            let home = database_of_processor(processor);
            let stored = request
                .processor_tables
                .get(processor)
                .and_then(|tables| stored_name(&home, original_table, tables));
            let Some(table) = stored else { continue };
            let key = if original_database.is_empty() {
                original_table.clone()
            } else {
                format!("{processor}.{original_table}")
            };
            let database = self.static_database.clone();
            match request.remotes.get(&home) {
                None => drop(local.insert(key, TableWithDatabase { database, table })),
                Some(via) => {
                    let (addr, user, password) =
                        (via.address.clone(), via.user.clone(), via.password().to_owned());
                    remote.insert(key, RemoteTable { addr, database, table, user, password });
                }
            }
        }
        (!local.is_empty() || !remote.is_empty())
            .then_some(RewriteTableStaticArgs { table_with_database_map: local, remote_table_map: remote })
    }
}

#[async_trait]
impl Rewriter for RewriterService {
    async fn rewrite(&self, request: &RewriteRequest) -> Result<String, RewriteError> {
        let mut static_args = None;
        if self.settings.enable_static_mapping {
            let accessed = self.call(&request.sql, Vec::new()).await?.original_accessed_tables;
            static_args = self.static_args(request, &accessed);
        }
        Ok(self.call(&request.sql, self.options(request, static_args)).await?.sql_after_rewrite)
    }

    async fn restore_error(&self, request: &RewriteRequest, message: &str) -> Option<String> {
        let (sql, error_message) = (request.sql.clone(), message.to_owned());
        let mut client = self.client();
        let calling = client.rewrite_error_message(RewriteErrorMessageRequest {
            sql,
            error_message,
            options: self.options(request, None),
        });
        let response = tokio::time::timeout(self.settings.timeout, calling).await.ok()?.ok()?.into_inner();
        (response.code == i32::from(RewriteCode::Success) && !response.error_after_rewrite.is_empty())
            .then_some(response.error_after_rewrite)
    }
}

/// Which of a processor's stored tables a name stands for: a time series, an entity, or an entity's history.
fn stored_name(database: &str, table: &str, stored: &[String]) -> Option<String> {
    let kinds = ["event", "counter", "gauge", "latestView"].map(|kind| format!("{database}.{kind}_{table}"));
    let history = table.strip_suffix("_raw").map(|entity| format!("{database}.view_{entity}"));
    kinds.into_iter().chain(history).find(|name| stored.contains(name))
}

/// Only a connection that was never made counts as unavailable: a statement may crash the service.
fn failure(status: Status) -> RewriteError {
    let mut causes = std::iter::successors(status.source(), |&cause| cause.source());
    let text = causes.clone().last().map_or_else(|| status.message().to_owned(), ToString::to_string);
    if causes.any(<dyn Error>::is::<ConnectError>) {
        RewriteError::Unavailable(text)
    } else {
        RewriteError::Failed(text)
    }
}
