//! Whether a peer's internal port can be reached.
//!
//! Gossip cannot say: it uses another port, and one direction of a link is enough for it. Nor can a silent
//! connection, since a query may be silent for hours, and TCP takes a quarter of an hour to give up on one
//! that has bytes outstanding. So a session whose peer is silent has a new connection tried. The peer's
//! kernel accepts or refuses that however busy the process is; only a broken path lets it time out.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

/// However many sessions wait for one peer, it gets a knock no more often than this.
const KNOCK_INTERVAL: Duration = Duration::from_secs(2);
/// A knock waits for `dial_timeout`, but no less than TCP needs to repeat a lost packet twice.
const SHORTEST_WAIT: Duration = Duration::from_secs(4);
/// How long a peer that could not be reached is tried after its twins.
const SHUN_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Reach(Mutex<State>);

#[derive(Default)]
struct State {
    is_knocking: bool,
    knocked_at: Option<Instant>,
    /// When the last knock began that got no answer.
    unanswered_at: Option<Instant>,
    failed_at: Option<Instant>,
}

impl Reach {
    /// Whether a knock that began after `silent_since` got no answer. If none did, has another made.
    pub fn is_cut_off(self: &Arc<Self>, address: SocketAddr, silent_since: Instant, limit: Duration) -> bool {
        let (mut state, now) = (self.0.lock(), Instant::now());
        if state.unanswered_at.is_some_and(|began| began >= silent_since) {
            return true;
        }
        if !state.is_knocking && state.knocked_at.is_none_or(|last| now - last >= KNOCK_INTERVAL) {
            (state.is_knocking, state.knocked_at) = (true, Some(now));
            tokio::spawn(Arc::clone(self).knock(address, limit.max(SHORTEST_WAIT)));
        }
        false
    }

    /// Takes note of how an attempt to hand it a session went.
    pub fn note_dial(&self, has_answered: bool) {
        self.0.lock().failed_at = (!has_answered).then(Instant::now);
    }

    pub fn has_failed_lately(&self) -> bool {
        self.0.lock().failed_at.is_some_and(|failed_at| failed_at.elapsed() < SHUN_TIME)
    }

    async fn knock(self: Arc<Self>, address: SocketAddr, limit: Duration) {
        // A draining peer refuses, and still finishes the queries that it has.
        let is_answered = timeout(limit, TcpStream::connect(address)).await.is_ok();
        let mut state = self.0.lock();
        state.is_knocking = false;
        if !is_answered {
            (state.unanswered_at, state.failed_at) = (state.knocked_at, Some(Instant::now()));
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};
    use tokio::time::sleep;

    use super::*;

    /// What a session that has been silent from now on is told once its first knock is over.
    async fn verdict(reach: &Arc<Reach>, address: SocketAddr) -> bool {
        let silent_since = Instant::now();
        assert!(!reach.is_cut_off(address, silent_since, Duration::ZERO));
        while reach.0.lock().is_knocking {
            sleep(Duration::from_millis(20)).await;
        }
        reach.is_cut_off(address, silent_since, Duration::ZERO)
    }

    #[tokio::test]
    async fn a_port_that_accepts_or_refuses_is_not_cut_off() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        assert!(!verdict(&Arc::default(), address).await);
        drop(listener);
        assert!(!verdict(&Arc::default(), address).await);
    }

    #[tokio::test]
    async fn a_port_that_drops_packets_is_cut_off_for_those_who_were_already_waiting() {
        // Linux ignores a connection for which the backlog has no room.
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let listener = socket.listen(0).unwrap();
        let address = listener.local_addr().unwrap();
        let _filler = TcpStream::connect(address).await.unwrap();

        let reach = Arc::default();
        assert!(verdict(&reach, address).await);
        assert!(reach.has_failed_lately());
        assert!(!reach.is_cut_off(address, Instant::now(), Duration::ZERO));
        reach.note_dial(true);
        assert!(!reach.has_failed_lately());
    }
}
