//! How a connection ends.

use std::time::Duration;

use housegate_policy::Protocol;
use housegate_sql::Statement;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::error::{Fault, GateError};
use crate::http::last_words;
use crate::registry::{Registration, SessionEntry, SessionState};
use crate::relay::Client;

/// Bounds saying goodbye, and then waiting for the client to hang up.
const PATIENCE: Duration = Duration::from_secs(1);

/// A session's last words.
pub(super) enum Farewell {
    Silent,
    Error(GateError),
    /// For a client of another protocol, in that protocol.
    Foreign(Vec<u8>),
}

impl From<GateError> for Farewell {
    fn from(error: GateError) -> Self {
        Self::Error(error)
    }
}

impl Farewell {
    pub async fn bid(self, mut client: Client, registration: Registration) {
        let words = match self {
            Self::Silent | Self::Error(GateError::ClientGone) => Vec::new(),
            Self::Foreign(reply) => reply,
            Self::Error(error) => {
                let error = admit_doubt(error, &registration.entry);
                let (address, cause) = (registration.entry.status.lock().client, error.for_log());
                match error.fault() {
                    Fault::Client => tracing::info!(client = %address, cause, "closing a session"),
                    Fault::Upstream | Fault::Gateway => {
                        tracing::warn!(client = %address, cause, "closing a session")
                    }
                }
                if registration.entry.status.lock().protocol == Protocol::Native {
                    let mut packet = Vec::new();
                    error.to_exception().encode(&mut packet);
                    packet
                } else {
                    last_words(&error)
                }
            }
        };
        // Inside a packet there is no way to say anything, and an orderly close would suggest an ending.
        if client.is_mid_packet || client.send(&words, PATIENCE).await.is_err() {
            client.stream.reset_on_drop();
            return;
        }
        drop(registration);
        let mut stream = client.into_stream();
        let hanging_up = async {
            stream.shutdown().await?;
            // Closing with bytes unread is a reset, which would destroy what was just said.
            let mut unread = vec![0; if words.is_empty() { 0 } else { 4096 }];
            while !unread.is_empty() && stream.read(&mut unread).await? > 0 {}
            std::io::Result::Ok(())
        };
        // The socket closes either way.
        let _ = timeout(PATIENCE, hanging_up).await;
    }
}

/// A session that is ended from outside, or panics, may leave a write that ClickHouse goes on to commit.
fn admit_doubt(error: GateError, entry: &SessionEntry) -> GateError {
    let status = entry.status.lock();
    let sent = status.query.as_ref().filter(|_| status.state == SessionState::Running);
    match sent.map(|query| housegate_sql::classify(&query.sql)) {
        None | Some(Statement::Read | Statement::Use { .. } | Statement::Set { .. }) => error,
        Some(_) => GateError::EndedMidWrite(error.into()),
    }
}
