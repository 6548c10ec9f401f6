//! An OpenID Connect provider: oidc-provider-mock, which signs with a new RSA key each time that it starts.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Deref;
use std::process::Command;
use std::sync::LazyLock;

use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Process, free_address, http_request, scratch_dir, venv_python};

const FORM: &str = "application/x-www-form-urlencoded";
/// Nothing is sent there: the code is read from the redirect.
const REDIRECT: &str = "redirect_uri=http://127.0.0.1/back";

pub struct OidcProvider {
    process: Process,
    address: SocketAddr,
    /// A user's claims are set and then used, and no other test may set them in between.
    issuing: Mutex<()>,
    _dir: TempDir,
}

impl OidcProvider {
    /// The `aud` of its tokens.
    pub const AUDIENCE: &str = "housegate";

    pub fn start() -> Self {
        let (address, dir) = (free_address(), scratch_dir());
        let mut command = Command::new(venv_python());
        command.args(["-B", "-u", "-m", "oidc_provider_mock", "--port", &address.port().to_string()]);
        let process = Process::spawn("the OIDC provider", command, dir.path());
        let provider = Self { process, address, issuing: Mutex::new(()), _dir: dir };
        provider.wait_ready();
        provider
    }

    /// A provider for tests that do not stop it.
    pub fn shared() -> &'static Self {
        static PROVIDER: LazyLock<OidcProvider> = LazyLock::new(OidcProvider::start);
        PROVIDER.show_log_on_panic();
        &PROVIDER
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn issuer(&self) -> String {
        format!("http://{}", self.address)
    }

    /// An `auth.oidc` section for it.
    pub fn settings(&self) -> Value {
        json!({ "issuer": self.issuer(), "audience": Self::AUDIENCE, "timeout": "50s" })
    }

    /// An ID token for `subject`, from the authorization code flow. `claims` may replace any, `exp` included.
    #[track_caller]
    pub fn token(&self, subject: &str, claims: Value) -> String {
        let _issuing = self.issuing.lock();
        let send = |method, path: &str, kind, body: String| {
            let response =
                http_request(self.address, method, path, &[("Content-Type", kind)], body.as_bytes());
            let response = response.expect("the OIDC provider answers");
            assert!(response.status < 300, "{path}: {response:?}");
            response
        };
        send("PUT", &format!("/users/{subject}"), "application/json", claims.to_string());
        let (code, client) = (self.authorize(subject), Self::AUDIENCE);
        let form = format!(
            "grant_type=authorization_code&code={code}&client_id={client}&client_secret=any&{REDIRECT}"
        );
        send("POST", "/oauth2/token", FORM, form).json()["id_token"].as_str().expect("an ID token").to_owned()
    }

    /// Kills the provider if it runs, and starts it on the same port with a new key.
    pub fn restart(&self) {
        self.process.respawn();
        self.wait_ready();
    }

    fn authorize(&self, subject: &str) -> String {
        let (host, client, body) = (self.address, Self::AUDIENCE, format!("sub={subject}"));
        let request = format!(
            "POST /oauth2/authorize?response_type=code&scope=openid+profile+email&client_id={client}&{REDIRECT} HTTP/1.0\r\n\
             Host: {host}\r\nContent-Type: {FORM}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let (mut stream, mut answer) =
            (TcpStream::connect(host).expect("the provider listens"), String::new());
        stream
            .write_all(request.as_bytes())
            .and_then(|()| stream.read_to_string(&mut answer))
            .expect("it answers");
        let code = answer.split_once("?code=").and_then(|(_, rest)| rest.split(['&', '\r']).next());
        code.unwrap_or_else(|| panic!("no code in {answer}")).to_owned()
    }

    fn wait_ready(&self) {
        let answers =
            || http_request(self.address, "GET", "/jwks", &[], &[]).is_ok_and(|reply| reply.status == 200);
        self.process.wait_until("answers", answers);
    }
}

impl Deref for OidcProvider {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
