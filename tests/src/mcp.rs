//! A bare MCP client over one kept HTTP connection, for what an SDK hides: statuses, headers and cut requests.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::PATIENCE;

const REVISION: &str = "2026-07-28";

pub struct McpClient {
    stream: BufReader<TcpStream>,
    path: String,
    headers: BTreeMap<String, String>,
}

#[derive(Debug)]
pub struct McpAnswer {
    pub status: u16,
    /// By names in lower case.
    pub headers: BTreeMap<String, String>,
    /// Null unless it is JSON.
    pub body: Value,
}

impl McpClient {
    pub fn connect(address: SocketAddr, path: &str) -> Self {
        let stream = TcpStream::connect(address).expect("mcp.listen accepts");
        stream
            .set_read_timeout(Some(PATIENCE))
            .and_then(|()| stream.set_nodelay(true))
            .expect("an open socket");
        Self { stream: BufReader::new(stream), path: path.to_owned(), headers: BTreeMap::new() }
            .header("Host", &address.to_string())
            .header("Accept", "application/json, text/event-stream")
            .header("Content-Type", "application/json")
    }

    /// Sets a header of every request.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.insert(name.to_owned(), value.to_owned());
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("Authorization", &format!("Bearer {token}"))
    }

    pub fn basic(self, user: &str, password: &str) -> Self {
        self.header("Authorization", &format!("Basic {}", STANDARD.encode(format!("{user}:{password}"))))
    }

    /// Sends any request to the path.
    #[track_caller]
    pub fn exchange(&mut self, method: &str, body: &str) -> McpAnswer {
        self.write(method, &[], body);
        self.answer()
    }

    /// Sends a request of revision 2026-07-28, and does not wait for its answer.
    #[track_caller]
    pub fn send(&mut self, method: &str, mut params: Value) {
        params["_meta"] = json!({
            "io.modelcontextprotocol/protocolVersion": REVISION,
            "io.modelcontextprotocol/clientCapabilities": {},
        });
        let mut headers = vec![("MCP-Protocol-Version", REVISION), ("Mcp-Method", method)];
        headers.extend(params["name"].as_str().or(params["uri"].as_str()).map(|name| ("Mcp-Name", name)));
        let message = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        self.write("POST", &headers, &message.to_string());
    }

    #[track_caller]
    pub fn request(&mut self, method: &str, params: Value) -> McpAnswer {
        self.send(method, params);
        self.answer()
    }

    /// Starts a call of `execute_query`.
    #[track_caller]
    pub fn send_query(&mut self, sql: &str) {
        self.send("tools/call", json!({ "name": "execute_query", "arguments": { "query": sql } }));
    }

    #[track_caller]
    pub fn answer(&mut self) -> McpAnswer {
        self.read().expect("the gateway answers")
    }

    /// The structured content of a tool's result, or the text of its error.
    #[track_caller]
    pub fn call(&mut self, tool: &str, arguments: Value) -> Result<Value, String> {
        self.request("tools/call", json!({ "name": tool, "arguments": arguments })).outcome()
    }

    /// The rows that `execute_query` gives.
    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Result<Value, String> {
        self.call("execute_query", json!({ "query": sql })).map(|mut content| content["rows"].take())
    }

    /// The names on the first page of `tools/list`.
    #[track_caller]
    pub fn tool_names(&mut self) -> Vec<String> {
        let answer = self.request("tools/list", json!({}));
        let tools =
            answer.body["result"]["tools"].as_array().unwrap_or_else(|| panic!("no tools in {answer:?}"));
        tools.iter().filter_map(|tool| Some(tool["name"].as_str()?.to_owned())).collect()
    }

    #[track_caller]
    fn write(&mut self, method: &str, extra: &[(&str, &str)], body: &str) {
        let mut request = format!("{method} {} HTTP/1.1\r\nContent-Length: {}\r\n", self.path, body.len());
        let usual = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        request
            .extend(usual.chain(extra.iter().copied()).map(|(name, value)| format!("{name}: {value}\r\n")));
        request.extend(["\r\n", body]);
        self.stream.get_mut().write_all(request.as_bytes()).expect("the gateway reads");
    }

    fn read(&mut self) -> io::Result<McpAnswer> {
        let mut lines = self.stream.by_ref().lines();
        let first = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
        let status =
            first.split(' ').nth(1).and_then(|code| code.parse().ok()).ok_or(io::ErrorKind::InvalidData)?;
        let mut headers = BTreeMap::new();
        for line in lines {
            let line = line?;
            let Some((name, value)) = line.split_once(": ") else { break };
            headers.insert(name.to_lowercase(), value.to_owned());
        }
        let mut body =
            vec![0; headers.get("content-length").and_then(|length| length.parse().ok()).unwrap_or(0)];
        self.stream.read_exact(&mut body)?;
        Ok(McpAnswer { status, headers, body: serde_json::from_slice(&body).unwrap_or_default() })
    }
}

impl McpAnswer {
    /// As [`McpClient::call`] gives it. Panics if there is no tool result.
    #[track_caller]
    pub fn outcome(&self) -> Result<Value, String> {
        let result = &self.body["result"];
        match result["isError"].as_bool() {
            Some(false) => Ok(result["structuredContent"].clone()),
            Some(true) => Err(result["content"][0]["text"].as_str().unwrap_or_default().to_owned()),
            None => panic!("no tool result in {self:?}"),
        }
    }
}
