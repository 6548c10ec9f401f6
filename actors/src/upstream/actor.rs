//! The Upstream actor: owns one connection between queries, and lends it to a session for each.
//!
//! While it has the connection it watches it, so that one which the server closed is never lent.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::thread::ThreadId;

use actix::{Actor, ActorContext, ActorFuture, Addr, AsyncContext, Context, Handler, Message};
use tokio::io::{AsyncRead, ReadBuf};

use super::{Connection, HttpConnection};
use crate::net::Stream;
use crate::supervision::{Supervisor, child};

thread_local! {
    static THIS_THREAD: ThreadId = std::thread::current().id();
}

/// A connection of either protocol.
pub(crate) trait Wire: Any + Send {
    fn stream(&mut self) -> &mut Stream;
}

impl Wire for Connection {
    fn stream(&mut self) -> &mut Stream {
        &mut self.stream
    }
}

impl Wire for HttpConnection {
    fn stream(&mut self) -> &mut Stream {
        &mut self.stream
    }
}

struct Upstream {
    /// Empty while it is lent.
    connection: Option<Box<dyn Wire>>,
}

child!(Upstream, "upstream");

impl Actor for Upstream {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.spawn(WatchIdle);
    }
}

/// Stops the actor when its idle connection has anything to read: a server speaks only when asked.
struct WatchIdle;

impl ActorFuture<Upstream> for WatchIdle {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        upstream: &mut Upstream,
        ctx: &mut Context<Upstream>,
        task: &mut std::task::Context<'_>,
    ) -> Poll<()> {
        // actix polls this after every message, so a returned connection is watched again at once.
        let Some(connection) = &mut upstream.connection else { return Poll::Pending };
        Pin::new(connection.stream()).poll_read(task, &mut ReadBuf::new(&mut [0])).map(|_| ctx.stop())
    }
}

#[derive(Message)]
#[rtype(result = "Option<Box<dyn Wire>>")]
struct Lend;

impl Handler<Lend> for Upstream {
    type Result = Option<Box<dyn Wire>>;

    fn handle(&mut self, _: Lend, _: &mut Context<Self>) -> Self::Result {
        self.connection.take()
    }
}

#[derive(Message)]
#[rtype(result = "()")]
struct GiveBack(Box<dyn Wire>);

impl Handler<GiveBack> for Upstream {
    type Result = ();

    fn handle(&mut self, GiveBack(connection): GiveBack, _: &mut Context<Self>) {
        self.connection = Some(connection);
    }
}

#[derive(Message)]
#[rtype(result = "()")]
struct Close;

impl Handler<Close> for Upstream {
    type Result = ();

    fn handle(&mut self, _: Close, ctx: &mut Context<Self>) {
        ctx.stop();
    }
}

/// The one handle to an Upstream actor. Dropping it closes the connection.
pub(crate) struct UpstreamHandle {
    address: Addr<Upstream>,
    home: ThreadId,
}

impl UpstreamHandle {
    /// Starts, on this arbiter, the actor of a connection that the caller holds for now.
    pub fn start(supervisor: &Arc<Supervisor>) -> Self {
        let address = supervisor.once(Upstream { connection: None }, |_| async {});
        Self { address, home: THIS_THREAD.with(|id| *id) }
    }

    pub fn is_on_this_arbiter(&self) -> bool {
        THIS_THREAD.with(|id| *id == self.home)
    }

    pub fn is_alive(&self) -> bool {
        self.address.connected()
    }

    /// Borrows the connection, unless it was closed meanwhile. One from another arbiter moves here.
    pub async fn borrow<W: Wire>(&mut self, supervisor: &Arc<Supervisor>) -> Option<Box<W>> {
        let mut connection = self.address.send(Lend).await.ok()??;
        if !self.is_on_this_arbiter() {
            connection.stream().rehome().ok()?;
            *self = Self::start(supervisor);
        }
        (connection as Box<dyn Any>).downcast().ok()
    }

    pub fn give_back(&self, connection: Box<dyn Wire>) {
        self.address.do_send(GiveBack(connection));
    }

    /// Returns once the socket is closed, so that its successor does not exceed a limit on connections.
    pub async fn close(self) {
        drop(self.address.send(Lend).await);
    }
}

impl Drop for UpstreamHandle {
    fn drop(&mut self) {
        self.address.do_send(Close);
    }
}
