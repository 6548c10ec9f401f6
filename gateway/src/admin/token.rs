//! Who may use `/admin/`. Loopback is no exception: a tenant's `url()` runs on the same host.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use housegate_actors::settings::Network;
use housegate_proto::Secret;
use subtle::ConstantTimeEq;

use super::{Admin, login, refusal};

pub(super) struct Guard {
    admin: Admin,
    /// The token, or why there is none.
    token: Result<Secret, String>,
    /// The file of a token that was made at start.
    file: Option<PathBuf>,
    allowed_networks: Vec<Network>,
}

impl Guard {
    pub fn new(admin: &Admin, listener: SocketAddr) -> Self {
        let (settings, admin) = (&admin.gateway.config().admin, admin.clone());
        let allowed_networks = settings.allowed_networks.clone();
        if !settings.token.is_empty() {
            return Self { admin, token: Ok(settings.token.clone()), file: None, allowed_networks };
        }
        let token = Secret::new(hex::encode(rand::random::<[u8; 32]>()));
        let path = settings.token_file.clone().map_or_else(|| default_token_path(listener), Ok);
        let written = path.and_then(|path| match write_private(&path, &token) {
            Ok(()) => Ok(path),
            Err(error) => Err(io::Error::other(format!("{}: {error}", path.display()))),
        });
        match written {
            Ok(path) => {
                tracing::info!(path = %path.display(), "made an admin token");
                Self { admin, token: Ok(token), file: Some(path), allowed_networks }
            }
            Err(error) => {
                let reason = format!(
                    "the admin API is off: admin.token is not set, and no token file can be written: {error}"
                );
                tracing::warn!("{reason}");
                Self { admin, token: Err(reason), file: None, allowed_networks }
            }
        }
    }

    pub fn protect(self, routes: Router) -> Router {
        routes.layer(from_fn_with_state(Arc::new(self), check))
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        // A successor may have put its own token there.
        if let (Some(path), Ok(token)) = (&self.file, &self.token)
            && fs::read_to_string(path).is_ok_and(|content| content.trim() == token.expose())
        {
            let _ = fs::remove_file(path);
        }
    }
}

async fn check(
    State(guard): State<Arc<Guard>>,
    ConnectInfo(client): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    if !guard.allowed_networks.is_empty() && !Network::any_contains(&guard.allowed_networks, client.ip()) {
        return refusal(StatusCode::FORBIDDEN, "this address is not in admin.allowed_networks");
    }
    let header = request.headers().get(header::AUTHORIZATION).cloned();
    let authorization = header.as_ref().and_then(|value| value.to_str().ok()?.split_once(' '));
    let authorization = authorization.map(|(scheme, credentials)| (scheme, credentials.trim()));
    if let (Some((scheme, presented)), Ok(token)) = (authorization, &guard.token)
        && scheme.eq_ignore_ascii_case("bearer")
        && bool::from(presented.as_bytes().ct_eq(token.expose().as_bytes()))
    {
        return next.run(request).await;
    }
    let Admin { gateway, node, .. } = &guard.admin;
    let settings = &gateway.config().admin;
    let mut denial = match (authorization, &guard.token) {
        (Some(authorization), _) if settings.admits_logins() => {
            match login::log_in(node, settings, authorization, client.ip()).await {
                Ok(administrator) => {
                    request.extensions_mut().insert(administrator);
                    return next.run(request).await;
                }
                Err(problem) => problem.into_response(),
            }
        }
        (_, Err(reason)) if !settings.admits_logins() => refusal(StatusCode::SERVICE_UNAVAILABLE, reason),
        _ => refusal(StatusCode::UNAUTHORIZED, "this route needs `Authorization: Bearer <admin.token>`"),
    };
    // Never Basic: a browser would remember the password, and send it with requests that other sites make.
    if denial.status() == StatusCode::UNAUTHORIZED {
        denial.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    denial
}

/// A file named after the port, in a folder that only this user can enter.
pub(crate) fn default_token_path(listener: SocketAddr) -> io::Result<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let base = std::env::var_os("XDG_RUNTIME_DIR").map_or_else(std::env::temp_dir, PathBuf::from);
    let folder = base.join(format!("housegate-{user}"));
    DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
    let found = fs::symlink_metadata(&folder)?;
    if !found.is_dir() || found.uid() != user || found.mode() & 0o022 != 0 {
        return Err(io::Error::other(format!("{} is open to other users", folder.display())));
    }
    Ok(folder.join(format!("admin-{}-{}.token", listener.ip(), listener.port())))
}

fn write_private(path: &Path, token: &Secret) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // A temporary file has mode 0600 from the start.
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{}", token.expose())?;
    file.persist(path)?;
    Ok(())
}
