//! From a Hello to a session: who is calling, whether ClickHouse agrees, and at which revision.

use std::sync::Arc;

use housegate_proto::rpc::peer::RebindRequest;
use housegate_proto::{Addendum, ClientHello, Envelope, Revision, ServerPacket};
use subtle::ConstantTimeEq;

use super::conversation::Conversation;
use super::greeting::{in_time, read};
use crate::dispatch::{Dispatcher, Dispute, Errand};
use crate::error::GateError;
use crate::listener::Port;
use crate::peer::{TICKET_SEPARATOR, UNBILLED_MARK, UNLIMITED_MARK, redeem, verify_peer_token};
use crate::pipeline::{Caller, SessionKind, place, route_login, sign_in};
use crate::registry::{SessionEntry, SessionState};
use crate::relay::Client;
use crate::rules::Rules;
use crate::settings::HostPort;
use crate::shared::Shared;

pub(super) async fn log_in(
    shared: &Arc<Shared>,
    rules: &Rules,
    entry: &Arc<SessionEntry>,
    port: Port,
    client: &mut Client,
    mut caller: Caller,
    mut hello: ClientHello,
) -> Result<Conversation, GateError> {
    let Admission { replays, anchor } =
        Door { shared, rules, port }.open_envelope(&mut caller, &mut hello).await?;
    if let Some(login) = hello.special_login() {
        return Err(GateError::Unsupported(format!(
            "{login} logins are tied to one server, and cannot pass a gateway"
        )));
    }
    (caller.user, caller.password) = (hello.user.clone(), hello.password.clone());
    if rules.logins.is_some() {
        tokio::select! {
            biased;
            signed_in = Box::pin(sign_in(shared, rules, &mut caller)) => signed_in?,
            error = client.interruption() => return Err(error),
        }
        (hello.user, hello.password) = (caller.user.clone(), caller.password.clone());
    }
    // Old clients of the Go proxy name the physical database, and get no logical one.
    if caller.tenancy(rules).is_some_and(|tenancy| tenancy.settings.physical_database == hello.database) {
        hello.database.clear();
    }
    {
        let mut status = entry.status.lock();
        (status.kind, status.client) = (caller.kind, caller.address);
        (status.user, status.database) = (caller.name().to_owned(), hello.database.clone());
        status.principal.clone_from(&caller.principal);
    }

    hello.revision = offered_revision(shared, rules, &caller, hello.revision)?;
    let (database, mut dispute) = (hello.database.clone(), Dispute::default());
    let mut dispatcher = Dispatcher::new(Arc::clone(shared), entry.number, hello);
    let (mut server, upstream) = loop {
        let destination = place(shared, &caller, &database, true, None)?;
        let group = route_login(shared, rules, &caller, &destination).await?;
        let errand = Errand {
            shared,
            rules,
            caller: &caller,
            destination: &destination,
            group: group.as_deref(),
            is_urgent: true,
            anchor: anchor.as_deref(),
            replica_key: caller.replica_tag.as_deref(),
            statement: None,
        };
        let outcome = tokio::select! {
                biased;
                logged_in = dispatcher.log_in(&errand) => logged_in,
                error = client.interruption() => return Err(error),
        };
        if !dispute.waits_out(rules, &outcome).await {
            break outcome?;
        }
    };
    let revision = server.revision;
    if revision < Revision::SETTINGS_AS_STRINGS
        && (shared.sidecar.is_some() || caller.kind == SessionKind::Routed)
    {
        let needed = Revision::SETTINGS_AS_STRINGS;
        return Err(GateError::Unsupported(format!(
            "signing queries needs protocol revision {needed}, not {revision}"
        )));
    }

    server.offer_unchunked();
    let mut packet = Vec::new();
    server.encode(revision, &mut packet);
    client.send(&packet, rules.session.handshake_timeout).await?;
    shared.metrics.server_packets.count(ServerPacket::Hello.code());
    // Its quota key is not passed on, since the one in each Query replaces it.
    if in_time(rules, read(client, |bytes| Addendum::decode(bytes, revision))).await?.asks_for_chunks() {
        return Err(GateError::Unsupported(
            "chunked packets were not offered; set proto_caps to notchunked".to_owned(),
        ));
    }
    client.finish_handshake(revision, rules);
    shared.metrics.handshake_seconds.observe(entry.opened.elapsed().as_secs_f64());
    {
        let mut status = entry.status.lock();
        (status.state, status.upstream) = (SessionState::Idle, Some(upstream));
    }
    Ok(Conversation::new(Arc::clone(shared), Arc::clone(entry), caller, dispatcher, replays))
}

/// The lowest revision of the client, this node, and every server that the session may be moved to.
fn offered_revision(
    shared: &Shared,
    rules: &Rules,
    caller: &Caller,
    asked: Revision,
) -> Result<Revision, GateError> {
    if asked < Revision::OLDEST {
        let oldest = Revision::OLDEST;
        return Err(GateError::Unsupported(format!(
            "protocol revision {asked} is too old; the oldest supported is {oldest}"
        )));
    }
    let may_leave_node = caller.kind == SessionKind::Client;
    let elsewhere = shared.cluster.view().lowest_revision().filter(|_| may_leave_node).map(Revision);
    let limits = [
        Some(Revision::LATEST),
        Some(Revision(rules.session.max_revision)),
        shared.groups.lowest_revision(),
        elsewhere,
    ];
    Ok(limits.into_iter().flatten().fold(asked, Revision::min))
}

/// What an envelope says of the session besides who it is.
#[derive(Default)]
struct Admission {
    /// How many SET statements the origin will repeat.
    replays: u32,
    /// The database by which to connect, if the session's own is elsewhere.
    anchor: Option<String>,
}

/// Decides on the envelopes that other gateways put in a Hello's user field.
struct Door<'a> {
    shared: &'a Shared,
    rules: &'a Rules,
    port: Port,
}

impl Door<'_> {
    /// Leaves in `hello` the login to go on with.
    async fn open_envelope(
        &self,
        caller: &mut Caller,
        hello: &mut ClientHello,
    ) -> Result<Admission, GateError> {
        let (user, password) = (hello.user.clone(), String::from_utf8_lossy(&hello.password).into_owned());
        // A sidecar judges nothing; its gateway does.
        match (Envelope::parse(&user).filter(|_| self.shared.sidecar.is_none()), self.port) {
            (None, Port::Client | Port::Http) => {}
            (Some(Envelope::Route { .. }), Port::Client)
                if let Some(leg) = self.shared.legs.find(&password) =>
            {
                (caller.kind, caller.address, caller.is_certified) =
                    (SessionKind::Routed, leg.client, leg.is_certified);
                (hello.user, hello.password) = (leg.user.clone(), leg.password.clone());
                let anchor = Some(leg.database.clone());
                caller.principal.clone_from(&leg.principal);
                caller.leg = Some(leg);
                return Ok(Admission { replays: 0, anchor });
            }
            (Some(Envelope::Route { target, inner }), Port::Client) => {
                (caller.kind, caller.route) =
                    (SessionKind::Routed, Some(self.check_route(target, inner, &password)?));
                hello.user = inner.to_owned();
            }
            (None | Some(Envelope::Route { .. }), _) => {
                return Err(GateError::LoginDenied("the internal port admits only peers".to_owned()));
            }
            (Some(Envelope::Peer { forwarded, .. }), _) => match password.split_once(TICKET_SEPARATOR) {
                Some((token, ticket)) => {
                    let request = redeem(self.shared, token, ticket).await?;
                    return self.take_over(request, caller, hello);
                }
                _ => self.admit_without_ticket(&password, forwarded, caller, hello)?,
            },
        }
        Ok(Admission::default())
    }

    /// Continues the session of a peer's client.
    fn take_over(
        &self,
        request: RebindRequest,
        caller: &mut Caller,
        hello: &mut ClientHello,
    ) -> Result<Admission, GateError> {
        // A leg names its tables in full, and what it came for may be a logical database.
        let anchor =
            request.current_database.as_ref().filter(|_| !request.leg).map(|_| request.database.clone());
        hello.database.clone_from(request.current_database.as_ref().unwrap_or(&request.database));
        let replays = request.replayed_statements;
        caller.take_over(self.shared, self.rules, request)?;
        (hello.user, hello.password) = (caller.user.clone(), caller.password.clone());
        Ok(Admission { replays, anchor })
    }

    /// Admits a peer the way the Go proxy does. No client's login comes with it, so ours must stand in.
    fn admit_without_ticket(
        &self,
        token: &str,
        forwarded: bool,
        caller: &mut Caller,
        hello: &mut ClientHello,
    ) -> Result<(), GateError> {
        verify_peer_token(&self.rules.relay_verifier, token, self.shared.cluster.indexer_id())?;
        if self.rules.service_login.is_none() || forwarded && !self.rules.replace_logins {
            return Err(GateError::LoginDenied(format!(
                "a peer that does not gossip cannot pass on its client's login, and node {} replaces none: \
                 configure membership on both, or credential replacement here",
                self.shared.node_id
            )));
        }
        let mark = [UNLIMITED_MARK, UNBILLED_MARK].into_iter().find(|mark| hello.client_name.ends_with(mark));
        hello.client_name.truncate(hello.client_name.len() - mark.map_or(0, str::len));
        hello.password.clear();
        caller.needs_service_login = !forwarded;
        caller.kind = if forwarded { SessionKind::Forwarded } else { SessionKind::PeerTrusted };
        (caller.is_limited, caller.is_billed) = (mark.is_none(), mark != Some(UNBILLED_MARK));
        Ok(())
    }

    /// A routed session's queries are signed with the relay key, so both its target and its login must be ours.
    fn check_route(&self, target: &str, inner: &str, password: &str) -> Result<HostPort, GateError> {
        let denied = |problem: &str| GateError::LoginDenied(format!("__route__ {problem}"));
        let view = self.shared.cluster.view();
        let address = target.parse::<HostPort>().ok();
        let peer = address.and_then(|address| view.peer_at(&address.host, address.port));
        let peer = peer.ok_or_else(|| denied("leads only to a known peer"))?;
        match Envelope::parse(inner) {
            Some(Envelope::Peer { forwarded: false, .. }) => {
                verify_peer_token(&self.rules.relay_verifier, password, peer.indexer_id)?
            }
            _ => {
                let service = self.rules.service_login.as_ref().map(|provider| provider.credentials());
                // A login without a password proves nothing.
                service
                    .filter(|login| login.username == inner && !login.password.is_empty())
                    .filter(|login| login.password.expose().as_bytes().ct_eq(password.as_bytes()).into())
                    .ok_or_else(|| denied("needs a peer token or the service login inside it"))?;
            }
        }
        Ok(HostPort::new(&peer.host, peer.port))
    }
}
