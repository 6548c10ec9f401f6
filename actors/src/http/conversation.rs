//! One HTTP connection: waits for each request, finds out who sent it, and decides when the connection ends.

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use housegate_proto::http::{HeadReader, Login, Params, RequestHead};
use tokio::time::Instant;

use super::asked::{Asked, Handler, forwarded_client, is_on};
use super::browsers;
use super::delivery::Course;
use super::manner::Manner;
use super::query::Call;
use super::upload::Upload;
use crate::dispatch::HeldHop;
use crate::error::GateError;
use crate::net::Alarm;
use crate::peer::{TICKET_SEPARATOR, redeem};
use crate::pipeline::Caller;
use crate::registry::{SessionEntry, SessionState};
use crate::relay::Client;
use crate::rules::Rules;
use crate::settings::Network;
use crate::shared::Shared;

/// A draining node closes a connection only after this much silence, so that a busy client hears of it in a
/// response first. Past the announced keep-alive, it is the time that a last request has to arrive.
const GRACE: Duration = Duration::from_secs(2);
/// Stands for a timeout that is off.
const NEVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// How a connection came, which decides who its requests are from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Entrance {
    /// Each request brings its own login.
    Public,
    /// The internal port. The first request brings a ticket.
    Peer,
    /// The caller is settled for the whole connection.
    Settled,
}

/// Whether a connection outlives a request.
#[derive(PartialEq, Eq)]
pub(super) enum After {
    Stay,
    Close,
}

pub(super) struct Conversation {
    pub shared: Arc<Shared>,
    pub entry: Arc<SessionEntry>,
    pub caller: Caller,
    pub hop: HeldHop,
    pub alarm: Alarm,
    entrance: Entrance,
    /// The other end of the socket, which may be a proxy.
    remote: SocketAddr,
    /// From the name that TLS asked for.
    connection_tag: Option<Bytes>,
}

/// Serves requests until the connection ends. An error is the client's last answer.
pub(crate) async fn converse(
    shared: Arc<Shared>,
    entry: Arc<SessionEntry>,
    caller: Caller,
    entrance: Entrance,
    client: &mut Client,
) -> Result<(), GateError> {
    client.input.set_size(shared.rules.load().session.streaming_buf_size);
    let mut conversation = Conversation {
        remote: caller.address,
        connection_tag: caller.replica_tag.clone(),
        shared,
        entry,
        caller,
        hop: HeldHop::default(),
        alarm: Alarm::default(),
        entrance,
    };
    while let Some(head) = conversation.next_head(client).await? {
        let rules = conversation.shared.rules();
        if Box::pin(conversation.serve(client, &rules, head)).await? == After::Close {
            break;
        }
    }
    Ok(())
}

impl Conversation {
    /// The next request's head, or `None` when the connection ends quietly.
    async fn next_head(&mut self, client: &mut Client) -> Result<Option<RequestHead>, GateError> {
        let (mut reader, idle_since, mut begun) = (HeadReader::default(), Instant::now(), None);
        std::future::poll_fn(|cx| {
            loop {
                let read = reader.read(client.input.bytes()).map_err(GateError::from);
                if let Some((head, length)) =
                    read.inspect_err(|error| self.shared.metrics.count_failure(error))?
                {
                    client.input.consume(length);
                    return Poll::Ready(Ok(Some(head)));
                }
                match client.poll_fill(cx) {
                    Poll::Ready(Ok(())) => {}
                    Poll::Ready(Err(_)) => return Poll::Ready(Ok(None)),
                    Poll::Pending => break,
                }
            }
            let rules = self.shared.rules.load();
            if !client.input.bytes().trim_ascii_start().is_empty() {
                let (limit, what) =
                    (rules.session.handshake_timeout, "did not finish the head of its request");
                let late = self.alarm.poll_until(*begun.get_or_insert_with(Instant::now) + limit, cx);
                return late
                    .map(|()| Err(GateError::ClientTimeout { what, key: "handshake_timeout", limit }));
            }
            let patience = match self.entrance {
                _ if self.shared.sheds_sessions() => Duration::ZERO,
                Entrance::Public | Entrance::Peer => rules.http.keep_alive_timeout.min(NEVER),
                Entrance::Settled => NEVER,
            };
            self.alarm.poll_until(idle_since + patience + GRACE, cx).map(|()| Ok(None))
        })
        .await
    }

    async fn serve(
        &mut self,
        client: &mut Client,
        rules: &Rules,
        head: RequestHead,
    ) -> Result<After, GateError> {
        let mut upload = Upload::new(head.framing()?, head.expects_continue());
        let mut manner =
            Manner::of(&head, &rules.http, self.entrance == Entrance::Public, self.shared.sidecar.is_some());
        let lifetime = rules.session.max_connection_lifetime;
        if self.shared.sheds_sessions() || !lifetime.is_zero() && self.entry.opened.elapsed() >= lifetime {
            manner.keep_alive = None;
        }
        let patience = rules.session.stalled_client_timeout;
        if self.entrance == Entrance::Peer {
            Box::pin(self.take_ticket(rules, head)).await?;
            return client.send(&manner.success(""), patience).await.map(|()| After::Stay);
        }
        let after = match self.admit(rules, head, &mut manner) {
            Ok(asked) if asked.head.method == "OPTIONS" && manner.owns_cors() => {
                client.send(&manner.preflight(&asked.head), patience).await.map(|()| After::Stay)?
            }
            Ok(asked) => {
                let (upload, manner, course) = (&mut upload, &manner, Course::default());
                self.query(Call { client, rules, asked, upload, manner, course }).await?
            }
            Err(error) => {
                self.shared.metrics.count_failure(&error);
                tracing::info!(client = %self.caller.address, cause = error.for_log(), "refusing a request");
                client
                    .send(&manner.before(&upload).error(&error, false), patience)
                    .await
                    .map(|()| After::Stay)?
            }
        };
        let is_in_step = !upload.is_withheld() && (upload.is_read() || Box::pin(upload.drain(client)).await);
        Ok(if is_in_step && manner.keep_alive.is_some() { after } else { After::Close })
    }

    /// Makes the client that a peer's ticket stands for the sender of every later request.
    async fn take_ticket(&mut self, rules: &Rules, mut head: RequestHead) -> Result<(), GateError> {
        let password = Login::take(&mut head, &mut Params::default())?.password;
        let password = String::from_utf8_lossy(&password);
        let denied = || GateError::LoginDenied("the internal port admits only peers".to_owned());
        let (token, ticket) = password.split_once(TICKET_SEPARATOR).ok_or_else(denied)?;
        self.caller.take_over(&self.shared, rules, redeem(&self.shared, token, ticket).await?)?;
        self.entrance = Entrance::Settled;
        Ok(())
    }

    /// Reads a head, and makes `self.caller` the one who sent it.
    fn admit(&mut self, rules: &Rules, head: RequestHead, manner: &mut Manner) -> Result<Asked, GateError> {
        let is_public = self.entrance == Entrance::Public;
        if is_public {
            let lists = head.headers.iter().filter(|header| header.name == "x-forwarded-for");
            let ip = forwarded_client(
                lists.map(|header| &header.value[..]),
                self.remote.ip(),
                &rules.http.trusted_networks,
            );
            self.caller.address.set_ip(ip);
            let allowed = &rules.networks.client_port;
            if !allowed.is_empty() && !Network::any_contains(allowed, ip) {
                return Err(GateError::AddressDenied { address: ip, key: "allowed_networks" });
            }
            browsers::check(&head, manner, &rules.http, self.shared.sidecar.is_some())?;
        }
        let mut asked = Asked::new(head, if is_public { &rules.http.path_prefix } else { "" })?;
        manner.is_framed = is_on(&asked.params, "compress");
        manner.query_id = (asked.handler != Handler::Page).then(|| asked.query_id.clone());
        let Login { user, password, bearer } = std::mem::take(&mut asked.login);
        if is_public {
            let caller = &mut self.caller;
            (caller.user, caller.password, caller.bearer, caller.principal) = (user, password, bearer, None);
        }
        self.caller.replica_tag = asked.replica_tag.take().or_else(|| self.connection_tag.clone());

        let mut status = self.entry.status.lock();
        (status.kind, status.protocol) = (self.caller.kind, self.caller.protocol);
        (status.client, status.state) = (self.caller.address, SessionState::Idle);
        Ok(asked)
    }
}
