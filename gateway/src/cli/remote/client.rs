//! Finding a gateway's admin API, and asking it. Flags beat variables, which beat the config file.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use axum::body::{Body, to_bytes};
use housegate_actors::settings::HostPort;
use housegate_proto::Secret;
use hyper::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::args::Connection;
use super::table::printable;
use crate::admin::default_token_path;
use crate::config::{Config, ConfigSource, Environment, Flags};

const ADDRESS_VARIABLE: &str = "HOUSEGATE_ADMIN_ADDRESS";
const TOKEN_VARIABLE: &str = "HOUSEGATE_ADMIN_TOKEN";
/// Longer than a gateway waits for its peers and its sessions together.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_ANSWER_BYTES: usize = 256 << 20;

pub(super) struct Client {
    address: HostPort,
    /// Absent if it is the one that the gateway made, in a file named after its address.
    token: Option<Secret>,
}

impl Client {
    /// Reads the config only for what flags and variables leave open.
    pub fn find(flags: &Connection, environment: Environment) -> Result<Self> {
        let variable = |name| environment.non_empty(name).map(|value| value.to_string_lossy().into_owned());
        let address = flags.address.clone().or_else(|| variable(ADDRESS_VARIABLE));
        let mut address = address.as_deref().map(parse_address).transpose()?;
        let mut token = match &flags.token_file {
            Some(path) => Some(read_token(path)?),
            None => flags.token.clone().or_else(|| variable(TOKEN_VARIABLE)).map(Secret::new),
        };
        if address.is_none() || token.is_none() {
            let flags = Flags { config: flags.config.clone(), ..Flags::default() };
            let config = ConfigSource::new(flags, environment).load_for_reading()?;
            address =
                address.or_else(|| config.admin.listen.clone()).or_else(|| config.metrics_listen.clone());
            token = token.map_or_else(|| token_of(&config), |token| Ok(Some(token)))?;
        }
        let mut address = address.context("the config has no admin listener; give --address")?;
        match address.host.as_str() {
            "" | "0.0.0.0" => address.host = Ipv4Addr::LOCALHOST.to_string(),
            "::" => address.host = Ipv6Addr::LOCALHOST.to_string(),
            _ => {}
        }
        Ok(Self { address, token })
    }

    pub async fn get(&self, route: &str, parameters: &[(&str, String)]) -> Result<Value> {
        self.ask(Method::GET, route, parameters, String::new()).await
    }

    pub async fn post(&self, route: &str, parameters: &[(&str, String)]) -> Result<Value> {
        self.ask(Method::POST, route, parameters, String::new()).await
    }

    /// A POST with a body.
    pub async fn send(&self, route: &str, parameters: &[(&str, String)], body: &Value) -> Result<Value> {
        self.ask(Method::POST, route, parameters, body.to_string()).await
    }

    async fn ask(
        &self,
        method: Method,
        route: &str,
        parameters: &[(&str, String)],
        body: String,
    ) -> Result<Value> {
        let pairs: Vec<_> =
            parameters.iter().map(|(name, value)| format!("{name}={}", encoded(value))).collect();
        let uri = format!("/admin/{route}?{}", pairs.join("&"));
        let answer = timeout(PATIENCE, self.exchange(method, uri.trim_end_matches('?'), body)).await;
        let (status, body) = answer
            .unwrap_or_else(|_| Err(anyhow!("no answer within {PATIENCE:?}")))
            .with_context(|| format!("cannot ask the gateway at {}", self.address))?;
        let Ok(answer) = serde_json::from_slice::<Value>(&body) else {
            bail!("{} answered {status}, but not as a gateway's admin API does", self.address);
        };
        match status {
            StatusCode::OK => Ok(answer),
            StatusCode::UNAUTHORIZED => bail!("the gateway at {} refuses the admin token", self.address),
            _ => bail!("{}", printable(answer["error"].as_str().unwrap_or(status.as_str()))),
        }
    }

    async fn exchange(&self, method: Method, uri: &str, body: String) -> Result<(StatusCode, Vec<u8>)> {
        let tcp = TcpStream::connect((self.address.host.as_str(), self.address.port)).await?;
        let token = self.token.clone().map_or_else(|| made_token(tcp.peer_addr()?), Ok)?;
        let request = Request::builder()
            .method(method)
            .uri(uri)
            .header(header::HOST, self.address.to_string())
            .header(header::AUTHORIZATION, format!("Bearer {}", token.expose()))
            .body(Body::from(body))
            .context("the admin token has characters that HTTP cannot carry")?;
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(tcp)).await?;
        tokio::spawn(connection);
        let response = sender.send_request(request).await?;
        let status = response.status();
        Ok((status, to_bytes(Body::new(response.into_body()), MAX_ANSWER_BYTES).await?.into()))
    }
}

fn parse_address(text: &str) -> Result<HostPort> {
    let bare = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
    bare.parse().map_err(|problem| anyhow!("the admin address is wrong: {problem}"))
}

fn token_of(config: &Config) -> Result<Option<Secret>> {
    if !config.admin.token.is_empty() {
        return Ok(Some(config.admin.token.clone()));
    }
    config.admin.token_file.as_deref().map(read_token).transpose()
}

fn read_token(path: &Path) -> Result<Secret> {
    let text =
        fs::read_to_string(path).with_context(|| format!("cannot read the token in {}", path.display()))?;
    Ok(Secret::new(text.trim().to_owned()))
}

/// The token that a gateway of this user, on this host, made at its start.
fn made_token(reached: SocketAddr) -> Result<Secret> {
    let everywhere: [IpAddr; 2] = [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()];
    let hosts =
        [reached.ip()].into_iter().chain(everywhere.into_iter().filter(|_| reached.ip().is_loopback()));
    let paths = hosts.filter_map(|host| default_token_path((host, reached.port()).into()).ok());
    paths.into_iter().find_map(|path| read_token(&path).ok()).with_context(|| {
        format!("no admin token is known; set {TOKEN_VARIABLE}, or give --token-file or --config")
    })
}

fn encoded(value: &str) -> String {
    let encode = |byte: u8| match byte.is_ascii_alphanumeric() || b"-._".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    value.bytes().map(encode).collect()
}
