//! A stand-in for the gRPC rewriter service, which cannot run in tests. It is built from the contract.
//!
//! It renames plain names after FROM, JOIN, INTO and TABLE, and overlooks all others.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use housegate_proto::rpc::rewriter::rewriter_service_server::{RewriterService, RewriterServiceServer};
use housegate_proto::rpc::rewriter::{
    AccessedTable, RewriteCode, RewriteErrorMessageRequest, RewriteErrorMessageResponse, RewriteSqlRequest,
    RewriteSqlResponse, RewriteTableNameArgs,
};
use housegate_sql::{Lexer, TokenKind};
use housegate_tests::free_address;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};

/// The service rejects a statement with the first word, fails on the second, and never answers the third.
pub const REJECTED: &str = "rejected";
pub const CRASHES: &str = "crashes";
pub const HANGS: &str = "hangs";

#[derive(Default)]
struct Desk(Mutex<Vec<RewriteSqlRequest>>);

pub struct RewriterStandIn {
    pub address: SocketAddr,
    desk: Arc<Desk>,
    _runtime: Runtime,
}

impl RewriterStandIn {
    pub fn start() -> Self {
        let (address, desk) = (free_address(), Arc::<Desk>::default());
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let incoming = runtime.block_on(async { TcpIncoming::bind(address) }).unwrap();
        let service = RewriterServiceServer::from_arc(Arc::clone(&desk));
        runtime.spawn(Server::builder().add_service(service).serve_with_incoming(incoming));
        Self { address, desk, _runtime: runtime }
    }

    pub fn config(&self) -> Value {
        json!({ "rewriter": { "service_addr": self.address, "timeout": "30s" } })
    }

    /// The arguments of each call for this statement. Those of a first phase are `None`.
    pub fn calls_for(&self, sql: &str) -> Vec<Option<RewriteTableNameArgs>> {
        self.desk.0.lock().iter().filter(|request| request.sql == sql).map(arguments).collect()
    }
}

fn arguments(request: &RewriteSqlRequest) -> Option<RewriteTableNameArgs> {
    request.options.first()?.table_name_args.clone()
}

fn tables(sql: &str) -> Vec<(Range<usize>, AccessedTable)> {
    let tokens: Vec<_> = Lexer::new(sql.as_bytes()).filter(|token| token.is_significant()).collect();
    let mut found = Vec::new();
    for at in (0..tokens.len()).filter(|at| tokens[*at].is_any(&["FROM", "JOIN", "INTO", "TABLE"])) {
        let (first, last) = match &tokens[at + 1..] {
            [_, open, ..] if open.is("(") && tokens[at].is_any(&["FROM", "JOIN"]) => continue,
            [database, dot, table, ..] if dot.is(".") => (database, table),
            [table, ..] => (table, table),
            [] => continue,
        };
        if first.kind == TokenKind::Word && last.kind == TokenKind::Word {
            let span = first.start..last.start + last.text.len();
            let name = &sql[span.clone()];
            let (database, table) = name.split_once('.').unwrap_or(("", name));
            let (original_database, original_table) = (database.trim().to_owned(), table.trim().to_owned());
            found.push((span, AccessedTable { original_database, original_table }));
        }
    }
    found
}

fn rename(arguments: &RewriteTableNameArgs, name: &AccessedTable) -> Option<String> {
    let AccessedTable { original_database: database, original_table: table } = name;
    if let Some(mappings) = &arguments.static_args {
        let stored = mappings.table_with_database_map.get(&format!("{database}.{table}"))?;
        return Some(format!("{}.`{}`", stored.database, stored.table));
    }
    let dynamic = arguments.dynamic_args.as_ref()?;
    let database = if database.is_empty() { &dynamic.upstream_logical_database_in_context } else { database };
    let physical = dynamic.database_map.get(database)?;
    Some(match dynamic.logical_database_to_remote_upstream_index.get(database) {
        None => format!("{physical}.`{database}.{table}`"),
        Some(index) => {
            let via = &dynamic.remote_upstreams[index];
            format!(
                "remote('{}', '{physical}', '{database}.{table}', '{}', '{}')",
                via.addr, via.user, via.password
            )
        }
    })
}

#[tonic::async_trait]
impl RewriterService for Desk {
    async fn rewrite(
        &self,
        request: Request<RewriteSqlRequest>,
    ) -> Result<Response<RewriteSqlResponse>, Status> {
        let request = request.into_inner();
        self.0.lock().push(request.clone());
        let mut response =
            RewriteSqlResponse { sql_after_rewrite: request.sql.clone(), ..Default::default() };
        if request.sql.contains(HANGS) {
            std::future::pending::<()>().await;
        } else if request.sql.contains(CRASHES) {
            return Err(Status::internal("the parser crashed"));
        } else if request.sql.contains(REJECTED) {
            response.code = RewriteCode::UnsupportedStatement.into();
        }
        for (span, table) in tables(&request.sql).into_iter().rev() {
            if let Some(stored) = arguments(&request).and_then(|arguments| rename(&arguments, &table)) {
                response.sql_after_rewrite.replace_range(span, &stored);
            }
            response.original_accessed_tables.push(table);
        }
        Ok(Response::new(response))
    }

    async fn rewrite_error_message(
        &self,
        request: Request<RewriteErrorMessageRequest>,
    ) -> Result<Response<RewriteErrorMessageResponse>, Status> {
        let error_after_rewrite = format!("mapped back: {}", request.into_inner().error_message);
        Ok(Response::new(RewriteErrorMessageResponse { error_after_rewrite, ..Default::default() }))
    }
}
