//! The Upstream actor: owns one connection between queries, and lends it to a session for each.
//!
//! While it has the connection it watches it, so that one which the server closed is never lent. The
//! loan is made through a shared slot, so a query sends it no message and does not wake it.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::thread::ThreadId;

use actix::{Actor, ActorContext, ActorFuture, Addr, AsyncContext, Context};
use parking_lot::Mutex;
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

#[derive(Default)]
struct Berth {
    /// Empty while it is lent.
    connection: Option<Box<dyn Wire>>,
    /// The actor's, once it has begun to watch.
    watcher: Option<Waker>,
    is_closed: bool,
}

impl Berth {
    /// Closes the connection if it has anything to read: a server speaks only when asked.
    fn watch(&mut self) {
        let (Some(connection), Some(watcher)) = (&mut self.connection, &self.watcher) else { return };
        let mut task = std::task::Context::from_waker(watcher);
        if Pin::new(connection.stream()).poll_read(&mut task, &mut ReadBuf::new(&mut [0])).is_ready() {
            self.close();
        }
    }

    fn close(&mut self) {
        (self.connection, self.is_closed) = (None, true);
        self.watcher.take().into_iter().for_each(Waker::wake);
    }
}

struct Upstream(Arc<Mutex<Berth>>);

impl Drop for Upstream {
    fn drop(&mut self) {
        self.0.lock().close();
    }
}

child!(Upstream, "upstream");

impl Actor for Upstream {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.spawn(WatchIdle);
    }
}

/// Stops the actor when its connection is closed.
struct WatchIdle;

impl ActorFuture<Upstream> for WatchIdle {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        upstream: &mut Upstream,
        ctx: &mut Context<Upstream>,
        task: &mut std::task::Context<'_>,
    ) -> Poll<()> {
        let mut berth = upstream.0.lock();
        berth.watcher = Some(task.waker().clone());
        berth.watch();
        if !berth.is_closed {
            return Poll::Pending;
        }
        ctx.stop();
        Poll::Ready(())
    }
}

/// The one handle to an Upstream actor. Dropping it closes the connection at once.
pub(crate) struct UpstreamHandle {
    address: Addr<Upstream>,
    berth: Arc<Mutex<Berth>>,
    home: ThreadId,
}

impl UpstreamHandle {
    /// Starts, on this arbiter, the actor of a connection that the caller holds for now.
    pub fn start(supervisor: &Arc<Supervisor>) -> Self {
        let berth = Arc::default();
        let address = supervisor.once(Upstream(Arc::clone(&berth)), |_| async {});
        Self { address, berth, home: THIS_THREAD.with(|id| *id) }
    }

    pub fn is_on_this_arbiter(&self) -> bool {
        THIS_THREAD.with(|id| *id == self.home)
    }

    pub fn is_alive(&self) -> bool {
        self.address.connected()
    }

    /// Borrows the connection, unless it was closed meanwhile. One from another arbiter moves here.
    pub fn borrow<W: Wire>(&mut self, supervisor: &Arc<Supervisor>) -> Option<Box<W>> {
        let mut connection = {
            let mut berth = self.berth.lock();
            // The actor may not yet have had its turn since the close came.
            berth.watch();
            berth.connection.take()?
        };
        if !self.is_on_this_arbiter() {
            connection.stream().rehome().ok()?;
            *self = Self::start(supervisor);
        }
        (connection as Box<dyn Any>).downcast().ok()
    }

    pub fn give_back(&self, connection: Box<dyn Wire>) {
        let mut berth = self.berth.lock();
        if !berth.is_closed {
            berth.connection = Some(connection);
            berth.watch();
        }
    }
}

impl Drop for UpstreamHandle {
    fn drop(&mut self) {
        self.berth.lock().close();
    }
}
