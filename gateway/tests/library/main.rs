//! The library as an embedding program uses it, on a plain tokio runtime, before a real ClickHouse.

#[path = "../../examples/embed.rs"]
#[expect(dead_code, reason = "its main function is not called")]
mod example;
mod life;
mod parts;
mod tenants;

use std::net::SocketAddr;

use housegate::{Builder, Config, Error, Gateway};
use housegate_tests::{ClickHouse, Client, ClientError, Login};
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

/// A gateway on a free port, with `keys` at the top level of its config.
fn builder(keys: Value) -> Builder {
    let mut config = json!({ "listen": "127.0.0.1:0", "metrics_listen": "", "dial_timeout": "30s", "handshake_timeout": "30s" });
    config.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    Gateway::builder(Config::from_json(&config.to_string()).unwrap())
}

fn upstream() -> SocketAddr {
    ClickHouse::shared().address()
}

/// A gateway that runs as a task. The tests' clients block, so the runtime needs a worker thread.
struct Running {
    address: SocketAddr,
    stop: oneshot::Sender<()>,
    task: JoinHandle<Result<(), Error>>,
}

impl Running {
    async fn start(gateway: &Gateway) -> Self {
        let ((stop, stopped), running) = (oneshot::channel(), gateway.clone());
        let mut task = tokio::spawn(async move { running.run(async { drop(stopped.await) }).await });
        tokio::select! {
            address = gateway.bound() => Self { address, stop, task },
            ended = &mut task => panic!("it did not start: {ended:?}"),
        }
    }

    fn connect(&self, database: &str) -> Result<Client, ClientError> {
        Client::connect(self.address, &Login::default().database(database))
    }

    fn value(&self, sql: &str) -> Result<String, ClientError> {
        self.connect("")?.value(sql)
    }

    async fn stop(self) {
        drop(self.stop);
        self.task.await.unwrap().unwrap();
    }
}
