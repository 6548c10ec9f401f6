//! The methods of the protocol, whichever transport brought the request.

use std::sync::Arc;

use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, Implementation,
    ListResourceTemplatesResult, ListResourcesResult, ListToolsResult, PaginatedRequestParams,
    ReadResourceRequestParams, ReadResourceResponse, ServerCapabilities, ServerConfig,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer, ServerHandler};

use super::{Agent, resources};

/// How many tools made of views and tables one page of `tools/list` has.
const TOOLS_IN_A_PAGE: usize = 200;
const INSTRUCTIONS: &str = "Tools for a ClickHouse database. Results are capped, so aggregate or filter in SQL \
    rather than reading whole tables. Decimals, and integers beyond 2^53, are given as strings.";

type Context = RequestContext<RoleServer>;

#[derive(Clone)]
pub(super) struct Handler(pub Arc<Agent>);

impl ServerHandler for Handler {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(
            ServerCapabilities::builder().enable_prompts().enable_resources().enable_tools().build(),
        )
        .with_server_info(Implementation::new("housegate", env!("CARGO_PKG_VERSION")))
        .with_instructions(INSTRUCTIONS)
    }

    async fn list_tools(
        &self,
        page: Option<PaginatedRequestParams>,
        context: Context,
    ) -> Result<ListToolsResult, ErrorData> {
        // A cursor is the last name of its page, so that another gateway can go on from it.
        let cursor = page.and_then(|page| page.cursor);
        let built_in = self.0.setup.built_in.iter().filter(|_| cursor.is_none());
        let mut list = ListToolsResult::with_all_items(built_in.map(|(_, tool)| tool.clone()).collect());
        if let Ok(catalog) = unless_cancelled(&context, self.0.catalog()).await? {
            let mut rest = catalog.after(cursor.as_deref().unwrap_or_default());
            list.tools.extend(rest.by_ref().take(TOOLS_IN_A_PAGE).cloned());
            list.next_cursor = rest.next().and(list.tools.last()).map(|last| last.name.to_string());
        }
        Ok(list)
    }

    async fn call_tool(
        &self,
        call: CallToolRequestParams,
        context: Context,
    ) -> Result<CallToolResponse, ErrorData> {
        let called =
            unless_cancelled(&context, self.0.call(&call.name, call.arguments.unwrap_or_default())).await;
        let outcome = match &called {
            Ok(Some(Ok(_))) => "ok",
            Ok(_) => "error",
            Err(_) => "cancelled",
        };
        self.0.mcp.metrics.tool_calls.with_label_values(&[outcome]).inc();
        let unknown = || ErrorData::invalid_params(format!("there is no tool {:.128}", call.name), None);
        let result = called?.ok_or_else(unknown)?;
        Ok(result.unwrap_or_else(|error| CallToolResult::error(vec![ContentBlock::text(error)])).into())
    }

    async fn list_resources(
        &self,
        _: Option<PaginatedRequestParams>,
        _: Context,
    ) -> Result<ListResourcesResult, ErrorData> {
        Ok(ListResourcesResult::with_all_items(vec![resources::schema()]))
    }

    async fn list_resource_templates(
        &self,
        _: Option<PaginatedRequestParams>,
        _: Context,
    ) -> Result<ListResourceTemplatesResult, ErrorData> {
        Ok(ListResourceTemplatesResult::with_all_items(vec![resources::table()]))
    }

    async fn read_resource(
        &self,
        request: ReadResourceRequestParams,
        context: Context,
    ) -> Result<ReadResourceResponse, ErrorData> {
        unless_cancelled(&context, resources::read(&self.0, &request.uri)).await?.map(Into::into)
    }
}

/// rmcp only signals that the client has gone. Dropping `work` is what stops its query.
async fn unless_cancelled<T>(context: &Context, work: impl Future<Output = T>) -> Result<T, ErrorData> {
    let outcome = context.ct.run_until_cancelled(Box::pin(work)).await;
    outcome.ok_or_else(|| ErrorData::internal_error("the request was cancelled", None))
}
