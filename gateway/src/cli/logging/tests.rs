use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use tracing_subscriber::layer::SubscriberExt;

use super::sink::{MAX_BUFFERED_BYTES, Sink};
use super::{Log, LogFormat, LoggingSettings, Style};

const HOSTILE: &str = "x\" admin=true\n2026-01-01T00:00:00.000Z INFO forged\r\x1b[2J\u{2028}\u{85}\\ é";

/// Runs `events` under a log in a file, and returns the file once the log is closed.
fn logged(format: LogFormat, level: &str, events: impl FnOnce(&Log, &Path)) -> String {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("log");
    let level = level.to_owned().try_into().unwrap();
    let settings = LoggingSettings { format, level, file: Some(path.clone()), ..LoggingSettings::default() };
    let (log, layer) = Log::open(&settings).unwrap();
    tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || events(&log, &path));
    drop(log);
    fs::read_to_string(path).unwrap()
}

fn wait_for(path: &Path, text: &str) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !fs::read_to_string(path).unwrap().contains(text) {
        assert!(Instant::now() < deadline, "{text} was never written");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_text_line_has_its_message_then_its_fields_then_those_of_its_span() {
    let log = logged(LogFormat::Text, "info", |_, _| {
        let _session = tracing::info_span!("session", id = 7).entered();
        tracing::info!(addr = %":9001", query = "SELECT 1", ok = true, "listening");
        tracing::debug!("too fine");
    });
    let (time, rest) = log.split_once(' ').unwrap();
    humantime::parse_rfc3339(time).unwrap();
    assert_eq!(rest, "INFO listening addr=:9001 query=\"SELECT 1\" ok=true id=7\n");
}

#[test]
fn user_text_cannot_forge_a_line_or_a_field() {
    let events =
        |_: &Log, _: &Path| tracing::warn!(query = HOSTILE, user = %HOSTILE, ratio = f64::NAN, "{HOSTILE}");
    let text = logged(LogFormat::Text, "info", events);
    assert!(!text.trim_end().contains(|letter: char| letter.is_control() || letter == '\u{2028}'), "{text}");
    assert!(text.contains(r#" query="x\" admin=true\n2026"#), "{text}");

    let json = logged(LogFormat::Json, "info", events);
    assert_eq!(json.lines().count(), 1);
    let line: serde_json::Value = serde_json::from_str(&json).unwrap();
    for field in ["message", "query", "user"] {
        assert_eq!(line[field], HOSTILE);
    }
    assert_eq!(line["level"], "WARN");
}

#[test]
fn dependencies_stay_quiet_at_any_level() {
    let log = logged(LogFormat::Text, "trace,h2=trace,chitchat=info", |_, _| {
        tracing::trace!(target: "h2::codec", "hidden");
        tracing::info!(target: "chitchat", "hidden");
        tracing::warn!(target: "tonic", "their warning");
        tracing::trace!(target: "housegate_actors::session", "our detail");
    });
    assert!(!log.contains("hidden") && log.contains("their warning") && log.contains("our detail"), "{log}");
}

#[test]
fn lines_arrive_unasked_and_follow_a_rotation() {
    let log = logged(LogFormat::Text, "info", |log, path| {
        tracing::info!("before");
        wait_for(path, "before");
        fs::rename(path, path.with_extension("1")).unwrap();
        log.reopen().unwrap();
        tracing::info!("after");
        wait_for(path, "after");
    });
    assert!(!log.contains("before"));
}

/// An output that hands each write to the test, and blocks until the test takes it.
struct Stalled(mpsc::SyncSender<Vec<u8>>);

impl Write for Stalled {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes.to_vec()).map(|()| bytes.len()).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_stalled_output_blocks_nobody_and_every_lost_line_is_counted() {
    let (sender, receiver) = mpsc::sync_channel(0);
    let sink = Sink::start(Box::new(Stalled(sender)), Style::Text { colour: false }).unwrap();
    let line = "x".repeat(9_999) + "\n";
    let pushed = 3 * MAX_BUFFERED_BYTES / line.len();
    (0..pushed).for_each(|_| sink.push(&line));

    let reader = std::thread::spawn(move || receiver.iter().collect::<Vec<_>>().concat());
    sink.close();
    let log = String::from_utf8(reader.join().unwrap()).unwrap();
    let written = log.lines().filter(|line| line.starts_with('x')).count();
    let lost: usize =
        log.lines().filter_map(|line| line.split_once(" lines=")?.1.parse::<usize>().ok()).sum();
    assert!(lost > 0);
    assert_eq!(written + lost, pushed);
}
