//! A Python router: a few worker processes, each asked one question at a time.
//!
//! A worker that is late, says anything unexpected or is given up on is killed, and the next question
//! starts another. The script sees no credential: not in the SQL, the headers or its environment.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use housegate_sql::redact;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::Question;
use crate::Protocol;

/// For the interpreter to start, and the script's top level to run.
const START_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a failure to start stands for all questions.
const RESTART_PAUSE: Duration = Duration::from_secs(1);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How long after its deadline a worker ends itself.
const ALARM_MARGIN: Duration = Duration::from_secs(5);
const MAX_SQL_BYTES: usize = 64 << 10;
const MAX_REPLY_BYTES: u64 = 8 << 10;
/// The rest of the gateway's environment may hold its secrets.
const KEPT_VARIABLES: [&str; 7] =
    ["PATH", "HOME", "LANG", "TZ", "PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH"];
/// A header with one of these in its name is withheld.
const SECRET_WORDS: [&str; 9] =
    ["auth", "cookie", "key", "token", "secret", "password", "credential", "jwt", "assertion"];

pub(super) struct ScriptSettings {
    pub source: String,
    pub interpreter: PathBuf,
    /// Bounds the wait for a worker, and again its answer.
    pub timeout: Duration,
    pub workers: usize,
    pub max_queued: usize,
    pub denies_on_error: bool,
}

pub(super) struct Script {
    settings: ScriptSettings,
    seats: Semaphore,
    queued: AtomicUsize,
    idle: Mutex<Vec<Worker>>,
    failed_start: Mutex<Option<(Instant, String)>>,
    last_report: Mutex<Option<Instant>>,
}

/// A place in the queue.
struct Queued<'a>(&'a AtomicUsize);

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Script {
    pub fn new(settings: ScriptSettings) -> Self {
        Self {
            seats: Semaphore::new(settings.workers),
            settings,
            queued: AtomicUsize::new(0),
            idle: Mutex::default(),
            failed_start: Mutex::default(),
            last_report: Mutex::default(),
        }
    }

    pub fn denies_on_error(&self) -> bool {
        self.settings.denies_on_error
    }

    /// Starts one worker and ends it. It has a thread of its own, since the caller's may be a runtime's.
    pub fn try_out(&self) -> Result<(), String> {
        let trial = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.map_err(|error| error.to_string())?.block_on(async {
                Worker::start(&self.settings).await?.process.kill().await.map_err(|error| error.to_string())
            })
        };
        std::thread::scope(|scope| scope.spawn(trial).join())
            .unwrap_or_else(|_| Err("it cannot be tried".to_owned()))
    }

    /// The name that the script returns, or what went wrong.
    pub async fn ask(&self, question: &Question<'_>) -> Result<Option<String>, String> {
        let Some(sql) = question.sql else { return Ok(None) };
        let _seat = self.take_seat(question.is_urgent).await?;
        let mut worker = self.worker().await?;
        let request = json!({ "query": redact(sql, MAX_SQL_BYTES), "ctx": context(question) });
        let reply = worker.ask(request, self.settings.timeout).await?;
        self.idle.lock().push(worker);
        reply.error.map_or(Ok(reply.group), Err)
    }

    /// Logs a failure, unless one was logged just now.
    pub fn report(&self, router: &str, problem: &str) {
        let mut last = self.last_report.lock();
        if last.is_none_or(|last| last.elapsed() >= REPORT_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(router, problem, "a routing script failed");
        }
    }

    async fn take_seat(&self, is_urgent: bool) -> Result<SemaphorePermit<'_>, String> {
        let ScriptSettings { timeout: limit, max_queued, .. } = self.settings;
        if let Ok(seat) = self.seats.try_acquire() {
            return Ok(seat);
        }
        let (ahead, _place) = (self.queued.fetch_add(1, Relaxed), Queued(&self.queued));
        if is_urgent {
            return Err("every worker is busy, and this statement cannot wait".to_owned());
        }
        if ahead >= max_queued {
            return Err(format!("every worker is busy, and {max_queued} queries wait already (max_queued)"));
        }
        let seat = timeout(limit, self.seats.acquire()).await.ok().and_then(Result::ok);
        seat.ok_or_else(|| format!("no worker came free within {limit:?} (timeout)"))
    }

    async fn worker(&self) -> Result<Worker, String> {
        let take_idle = || self.idle.lock().pop();
        while let Some(mut worker) = take_idle() {
            if matches!(worker.process.try_wait(), Ok(None)) {
                return Ok(worker);
            }
        }
        let failure = self.failed_start.lock().clone();
        if let Some((_, problem)) = failure.filter(|(when, _)| when.elapsed() < RESTART_PAUSE) {
            return Err(problem);
        }
        let started = Worker::start(&self.settings).await;
        *self.failed_start.lock() = started.as_ref().err().map(|problem| (Instant::now(), problem.clone()));
        started
    }
}

fn context(question: &Question<'_>) -> Value {
    let subject = &question.subject;
    let headers = question
        .headers
        .iter()
        .map(|(name, value)| (String::from_utf8_lossy(name), String::from_utf8_lossy(value)));
    let extra: BTreeMap<_, _> =
        headers.filter(|(name, _)| !SECRET_WORDS.iter().any(|word| name.contains(word))).collect();
    let signer = subject.signer().map(|signer| signer.to_string());
    let auth = match (subject.principal(), &signer) {
        (Some(who), _) => {
            json!({ "user": who.user, "groups": who.groups, "roles": who.roles, "provider": who.provider })
        }
        (None, Some(signer)) => json!({ "user": signer, "groups": [], "roles": [], "provider": "signature" }),
        (None, None) => Value::Null,
    };
    json!({
        "protocol": if question.protocol == Protocol::Http { "clickhouseHttp" } else { question.protocol.name() },
        "user": subject.claimed_name(),
        "database": Some(question.database).filter(|name| !name.is_empty()),
        "extra": extra,
        "auth": auth,
        "signer": signer,
    })
}

/// Dropping it kills its process.
struct Worker {
    process: Child,
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
}

#[derive(Deserialize)]
struct Reply {
    group: Option<String>,
    error: Option<String>,
}

impl Worker {
    async fn start(settings: &ScriptSettings) -> Result<Self, String> {
        let mut command = Command::new(&settings.interpreter);
        command.args(["-c", include_str!("worker.py")]).env_clear();
        command.envs(KEPT_VARIABLES.iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        // In a group of its own, it outlasts the Ctrl-C that starts a drain.
        let mut process = command.process_group(0).kill_on_drop(true).spawn().map_err(|error| {
            format!("cannot start {} (interpreter): {error}", settings.interpreter.display())
        })?;
        let (requests, replies) = process.stdin.take().zip(process.stdout.take()).ok_or("it has no pipes")?;
        let mut worker = Self { process, requests, replies: BufReader::new(replies) };
        let reply = worker.ask(json!({ "script": settings.source }), START_TIMEOUT).await;
        match reply.map_or_else(Some, |reply| reply.error) {
            Some(problem) => Err(format!("the script does not load: {problem}")),
            None => Ok(worker),
        }
    }

    /// After an error the worker is of no more use.
    async fn ask(&mut self, mut request: Value, limit: Duration) -> Result<Reply, String> {
        request["seconds"] = (limit + ALARM_MARGIN).as_secs().into();
        let exchange = async {
            self.requests.write_all(format!("{request}\n").as_bytes()).await.ok()?;
            let mut line = Vec::new();
            (&mut self.replies).take(MAX_REPLY_BYTES).read_until(b'\n', &mut line).await.ok()?;
            serde_json::from_slice(&line).ok()
        };
        let reply =
            timeout(limit, exchange).await.map_err(|_| format!("no answer within {limit:?} (timeout)"))?;
        reply.ok_or_else(|| "its process ended without an answer".to_owned())
    }
}
