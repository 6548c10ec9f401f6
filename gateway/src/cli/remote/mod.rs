//! The commands that talk to a running gateway: `status`, `sessions`, `kill`, `drain` and `explain`.

pub(super) mod args;
mod client;
mod explain;
mod table;
mod views;

use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use tokio::time::{Instant, sleep};

use self::args::{Action, Remote};
use self::client::Client;
use self::table::printable;
use super::{note, print};
use crate::config::Environment;

const DRAIN_CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub(super) fn run(remote: Remote, environment: Environment) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.context("cannot start the runtime")?;
    let outcome = runtime.block_on(async {
        let client = Client::find(&remote.connection, environment)?;
        carry_out(&client, &remote).await
    });
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn carry_out(client: &Client, remote: &Remote) -> Result<()> {
    let node: Vec<_> = remote.node.iter().map(|node| ("node", node.clone())).collect();
    let reach = if node.is_empty() { vec![("scope", "cluster".to_owned())] } else { node.clone() };
    let show = |answer: &Value, view: fn(&Value) -> String| {
        print(if remote.json { table::json(answer) } else { view(answer) }.as_bytes())
    };
    match &remote.action {
        Action::Status => show(&client.get("status", &reach).await?, views::status),
        Action::Sessions { filters } => {
            let page = client.get("sessions", &[reach, filters.clone()].concat()).await?;
            show(&page, views::sessions)?;
            views::gaps(&page).iter().for_each(|gap| note(&format!("warning: {}", printable(gap))));
            Ok(())
        }
        Action::Kill { session, close } => {
            let verb = if *close { "close" } else { "cancel" };
            let answer = client.post(&format!("sessions/{session}/{verb}"), &node).await?;
            show(&answer, views::killed)?;
            match answer["outcome"].as_str() {
                Some("not_running") => bail!("nothing was cancelled; --close ends the session itself"),
                _ => Ok(()),
            }
        }
        Action::Explain { case } => {
            let answer = client.send("route/explain", &node, case).await?;
            show(&answer, explain::view)?;
            if answer["outcome"] == "refused" { bail!("the statement would be refused") } else { Ok(()) }
        }
        Action::Drain { undo, wait } => {
            let mut answer = client.post(if *undo { "undrain" } else { "drain" }, &node).await?;
            let deadline = Instant::now() + wait.unwrap_or_default();
            while answer["sessions"] != 0 && Instant::now() < deadline {
                sleep(DRAIN_CHECK_INTERVAL).await;
                answer["sessions"] = client.get("status", &node).await?["nodes"][0]["sessions"].take();
            }
            show(&answer, views::drained)?;
            match wait {
                Some(wait) if answer["sessions"] != 0 => bail!("sessions remain after {wait:?} (--wait)"),
                _ => Ok(()),
            }
        }
    }
}
