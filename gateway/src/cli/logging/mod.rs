//! The binary's log: `tracing` events as text or JSON lines, written in batches by one thread.

mod layer;
mod line;
mod sink;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tracing_subscriber::layer::SubscriberExt;

use self::layer::LogLayer;
use self::line::Style;
use self::sink::{Output, Sink};
use crate::config::{LogFormat, LoggingSettings};

/// The process's log. Dropping it writes out what is still buffered.
pub(super) struct Log {
    sink: Sink,
    file: Option<PathBuf>,
}

impl Log {
    /// Makes this the destination of every `tracing` event in the process.
    pub fn install(settings: &LoggingSettings) -> Result<Self> {
        let (log, layer) = Self::open(settings)?;
        // The `log` crate is not bridged: what rustls and redis write there goes nowhere.
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(layer))?;
        Ok(log)
    }

    fn open(settings: &LoggingSettings) -> Result<(Self, LogLayer)> {
        let output = match &settings.file {
            Some(path) => append_to(path)?,
            None => Box::new(io::stderr()),
        };
        let colour = settings.file.is_none()
            && io::stderr().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let style = match settings.format {
            LogFormat::Text => Style::Text { colour },
            LogFormat::Json => Style::Json,
        };
        let sink = Sink::start(output, style).context("cannot start the log's thread")?;
        let layer = LogLayer::new(settings.level.targets().clone(), style, sink.clone());
        Ok((Self { sink, file: settings.file.clone() }, layer))
    }

    /// Opens `logging.file` anew, after it was rotated. If that fails, the old file stays in use.
    pub fn reopen(&self) -> Result<()> {
        if let Some(path) = &self.file {
            self.sink.switch_to(append_to(path)?);
        }
        Ok(())
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.sink.close();
    }
}

fn append_to(path: &Path) -> Result<Output> {
    // Queries are logged, so the file is not for everyone to read.
    let file = File::options().append(true).create(true).mode(0o640).open(path);
    Ok(Box::new(file.with_context(|| format!("logging.file: cannot open {}", path.display()))?))
}
