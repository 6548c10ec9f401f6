//! The gateway's CPU time for one MCP request with a verified token, from the socket to the log line.

use anyhow::{Context, Error, Result, ensure};
use housegate_tests::workspace::build_binary;
use housegate_tests::{ClickHouse, Gateway, McpClient, OidcProvider, free_address};
use serde_json::json;

use super::rig::cpu_time;
use super::{Options, Spread, verdict};
use crate::shell::step;

const TARGET_MICROSECONDS: f64 = 1000.0;
const TOOLS: usize = 50;
const REQUESTS: u32 = 500;

pub fn measure(options: &Options) -> Result<()> {
    let binary = match &options.gateway {
        Some(path) => path.canonicalize().with_context(|| format!("cannot find {}", path.display()))?,
        // The selection of the other cases, so that all share one build.
        None => {
            let selection =
                ["--profile", &options.profile, "--package", "housegate-tests", "--package", "housegate"];
            build_binary("housegate", &selection).map_err(Error::msg)?
        }
    };
    step("Measuring: MCP");
    let (clickhouse, provider, rounds) = (ClickHouse::start("bench"), OidcProvider::start(), options.rounds);
    // With `execute_query`, they make up the tools.
    for index in 1..TOOLS {
        clickhouse.sql(&format!(
            "CREATE VIEW default.v_report_{index} AS SELECT number FROM numbers({{count:UInt32}}) \
             WHERE toDate(number) >= {{since:Date}} AND has({{tags:Array(String)}}, toString(number)) \
             COMMENT 'Counts the events of one kind since a day, for the given tags.'"
        ));
    }
    let address = free_address();
    let tools =
        json!([{ "type": "read", "name": "execute_query" }, { "type": "read", "view_regexp": r"\.v_" }]);
    let config = json!({
        "upstream_http": format!("http://{}", clickhouse.http_address()),
        "upstream_auth": { "username": "svc", "password": "s3cret" },
        "auth": { "provider": "oidc", "oidc": provider.settings() },
        "mcp": { "listen": address, "tools": tools },
    });
    let gateway = Gateway::builder().binary(&binary).config(config).start();
    let mut client = McpClient::connect(address, "/mcp").bearer(&provider.token("agent", json!({})));

    type Request = fn(&mut McpClient) -> Result<()>;
    let list: Request = |client| {
        ensure!(client.tool_names().len() == TOOLS, "some tools are missing");
        Ok(())
    };
    let query: Request = |client| {
        let rows = client.rows("SELECT number, toString(number) FROM numbers(10)").map_err(Error::msg)?;
        ensure!(rows[9] == json!([9, "9"]), "the rows are wrong");
        Ok(())
    };
    println!("\nThe gateway's CPU time for an MCP request: median (lowest to highest) of {rounds} rounds\n");
    for (title, request) in
        [("warm tools/list of 50 tools (µs)", list), ("execute_query of 10 rows (µs)", query)]
    {
        request(&mut client)?;
        let mut samples = Vec::new();
        for _ in 0..rounds {
            let before = cpu_time(&gateway)?;
            (0..REQUESTS).try_for_each(|_| request(&mut client))?;
            samples.push(((cpu_time(&gateway)? - before) / REQUESTS).as_secs_f64() * 1e6);
        }
        let spread = Spread::of(samples);
        let outcome = verdict(spread.median < TARGET_MICROSECONDS);
        println!("{title:<34} {:>26}  target {TARGET_MICROSECONDS}: {outcome}", spread.shown());
    }
    Ok(())
}
