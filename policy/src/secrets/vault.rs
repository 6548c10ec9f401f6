//! Reading from the KV version 2 engine of Vault or OpenBao.

use std::path::PathBuf;

use reqwest::StatusCode;
use serde_json::Value;

use super::{Variables, VaultSettings, read_file};
use crate::web::{describe_web_error, parse_web_url, read_web_body, web_client_trusting};

/// The secret's fields, as a JSON object.
pub(super) async fn read(
    settings: &VaultSettings,
    variables: Variables<'_>,
    path: &str,
    version: Option<&str>,
) -> Result<String, String> {
    let address = settings.address.clone().or_else(|| variables("VAULT_ADDR"));
    let address = address.ok_or("set secret_stores.vault.address or VAULT_ADDR")?;
    let mut url = parse_web_url(&address).map_err(|problem| format!("Vault's address: {problem}"))?;
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty().push("v1").extend(api_path(path));
    }
    let token = match (&settings.token, &settings.token_file) {
        (Some(token), _) => token.expose().to_owned(),
        (None, Some(file)) => read_file(file).map_err(|cause| format!("{}: {cause}", file.display()))?,
        (None, None) => {
            variables("VAULT_TOKEN").ok_or("set secret_stores.vault.token_file or VAULT_TOKEN")?
        }
    };
    let ca_file = settings.ca_file.clone().or_else(|| variables("VAULT_CACERT").map(PathBuf::from));
    let mut request = web_client_trusting(ca_file.as_deref())?.get(url).header("X-Vault-Token", token.trim());
    if let Some(namespace) = settings.namespace.clone().or_else(|| variables("VAULT_NAMESPACE")) {
        request = request.header("X-Vault-Namespace", namespace);
    }
    if let Some(version) = version {
        request = request.query(&[("version", version)]);
    }
    let response = request.send().await.map_err(describe_web_error)?;
    let meaning = match response.status() {
        StatusCode::OK => {
            let reply: Value = serde_json::from_slice(&read_web_body(response).await?).unwrap_or_default();
            let fields = Some(&reply["data"]["data"]).filter(|fields| fields.is_object());
            return fields.map(Value::to_string).ok_or_else(|| "the reply is not of KV version 2".to_owned());
        }
        StatusCode::FORBIDDEN => ": the token is wrong, or may not read this",
        StatusCode::NOT_FOUND => ": there is no such secret, or it was deleted",
        StatusCode::SERVICE_UNAVAILABLE => ": it may be sealed",
        _ => "",
    };
    Err(format!("Vault answered {}{meaning}", response.status()))
}

/// The API has `data` after the mount, and Vault's command line leaves it out. Both are taken.
fn api_path(path: &str) -> Vec<&str> {
    let mut segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
    if let [_, between @ .., _] = segments.as_slice()
        && !between.contains(&"data")
    {
        segments.insert(1, "data");
    }
    segments
}
