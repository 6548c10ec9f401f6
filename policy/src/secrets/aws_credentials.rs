//! The gateway's own AWS credentials: from variables, a web identity token, or the shared credentials file.

use std::path::{Path, PathBuf};

use aws_credential_types::Credentials;
use reqwest::{Client, Url};

use super::{Variables, read_file};
use crate::web::{describe_web_error, read_web_body};

pub(super) async fn find(variables: Variables<'_>, client: &Client, sts: Url) -> Result<Credentials, String> {
    let names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
    if let Some(credentials) = assemble(names.map(variables)) {
        return Ok(credentials);
    }
    if let (Some(file), Some(role)) = (variables("AWS_WEB_IDENTITY_TOKEN_FILE"), variables("AWS_ROLE_ARN")) {
        let token = read_file(Path::new(&file)).map_err(|cause| format!("{file}: {cause}"))?;
        let session = variables("AWS_ROLE_SESSION_NAME").unwrap_or_else(|| "housegate".to_owned());
        let assuming = assume_role(client, sts, &role, &session, token.trim());
        return assuming.await.map_err(|cause| format!("cannot assume the role {role}: {cause}"));
    }
    let in_home = || variables("HOME").map(|home| Path::new(&home).join(".aws/credentials"));
    let file = variables("AWS_SHARED_CREDENTIALS_FILE").map(PathBuf::from).or_else(in_home);
    let profile = variables("AWS_PROFILE").unwrap_or_else(|| "default".to_owned());
    file.and_then(|file| of_profile(&read_file(&file).ok()?, &profile)).ok_or_else(|| {
        format!(
            "there are no AWS credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
             AWS_WEB_IDENTITY_TOKEN_FILE and AWS_ROLE_ARN, or add [{profile}] to the shared credentials file"
        )
    })
}

fn assemble([id, secret, session]: [Option<String>; 3]) -> Option<Credentials> {
    Some(Credentials::new(id?, secret?, session, None, "housegate"))
}

async fn assume_role(
    client: &Client,
    sts: Url,
    role: &str,
    session: &str,
    token: &str,
) -> Result<Credentials, String> {
    // A query string is encoded as a form is. The token goes in the body, which no proxy logs.
    let mut form = sts.clone();
    form.query_pairs_mut().clear().extend_pairs([
        ("Action", "AssumeRoleWithWebIdentity"),
        ("Version", "2011-06-15"),
        ("RoleArn", role),
        ("RoleSessionName", session),
        ("WebIdentityToken", token),
    ]);
    let request = client.post(sts).header("content-type", "application/x-www-form-urlencoded");
    let response =
        request.body(form.query().unwrap_or_default().to_owned()).send().await.map_err(describe_web_error)?;
    let status = response.status();
    let reply = String::from_utf8_lossy(&read_web_body(response).await?).into_owned();
    // These elements hold no markup and no entities.
    let element =
        |name: &str| Some(reply.split_once(&format!("<{name}>"))?.1.split_once('<')?.0.trim().to_owned());
    assemble(["AccessKeyId", "SecretAccessKey", "SessionToken"].map(element)).ok_or_else(|| {
        format!("STS answered {status}: {:.100}", element("Code").as_deref().unwrap_or("it names no cause"))
    })
}

fn of_profile(file: &str, profile: &str) -> Option<Credentials> {
    let heading = format!("[{profile}]");
    let lines = file.lines().map(str::trim).skip_while(|line| *line != heading).skip(1);
    let pairs: Vec<_> =
        lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('=')).collect();
    let value = |name: &str| {
        pairs
            .iter()
            .find(|(key, _)| key.trim().eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim().to_owned())
    };
    assemble(["aws_access_key_id", "aws_secret_access_key", "aws_session_token"].map(value))
}
