//! Where a config comes from, and the steps from there to a [`Config`].

use std::path::{Path, PathBuf};

use super::load::{self, ConfigError, Format, Node, Origin, Report, Value};
use super::{Config, Environment, Flags, Keys, Supplied, checks, file, foreign, overrides, secrets};

pub(super) const CONFIG_VARIABLE: &str = "HOUSEGATE_CONFIG";
const DEFAULT_FILE: &str = "config.json";

/// The binary's file, variables and flags. It is loaded at start, and again on each reload.
#[derive(Clone)]
pub(crate) struct ConfigSource {
    file: Option<PathBuf>,
    flags: Flags,
    environment: Environment,
}

impl ConfigSource {
    /// Settles on a file: that of `-config`, else of the variable, else `config.json` if it exists.
    pub fn new(flags: Flags, environment: Environment) -> Self {
        let file = (flags.config.clone().filter(|path| !path.as_os_str().is_empty()))
            .or_else(|| environment.non_empty(CONFIG_VARIABLE).map(PathBuf::from))
            .or_else(|| Some(PathBuf::from(DEFAULT_FILE)).filter(|path| path.exists()));
        Self { file, flags, environment }
    }

    /// Reads the file as it is now, and runs every check. It blocks on the files that it reads.
    pub fn load(&self) -> Result<Config, ConfigError> {
        self.draft()?.finish(Some(Supplied::default()))
    }

    /// As [`Self::load`], for a command that only looks up a few keys: it need not be enough to serve.
    pub fn load_for_reading(&self) -> Result<Config, ConfigError> {
        self.draft()?.finish(None)
    }

    fn draft(&self) -> Result<Draft, ConfigError> {
        let mut draft = match &self.file {
            Some(path) => Draft::of_file(path, &self.environment)?,
            None => {
                Draft { root: Node::EMPTY, report: Report::default(), environment: self.environment.clone() }
            }
        };
        overrides::apply(&mut draft.root, &self.flags, &self.environment, &mut draft.report);
        Ok(draft)
    }
}

/// A config that is parsed, but not yet read or checked.
pub(super) struct Draft {
    root: Node,
    report: Report,
    environment: Environment,
}

impl Draft {
    pub fn of_file(path: &Path, environment: &Environment) -> Result<Self, ConfigError> {
        let name = Some(file::name(path));
        match file::read_text(path, environment) {
            Ok(text) => Self::of_text(&text, Format::of(path), name, environment),
            Err(problem) => {
                let mut report = Report::for_file(name);
                report.mistake_at(Origin::Unwritten, "", problem);
                Err(report.into_error())
            }
        }
    }

    pub fn of_text(
        text: &str,
        format: Format,
        name: Option<String>,
        environment: &Environment,
    ) -> Result<Self, ConfigError> {
        let mut report = Report::for_file(name);
        match format.parse(text, &mut report) {
            Some(root) => Ok(Self { root, report, environment: environment.clone() }),
            None => Err(report.into_error()),
        }
    }

    /// With `supplied` unknown, what the config lacks is checked later, by [`Config::check_needs`].
    pub fn finish(self, supplied: Option<Supplied>) -> Result<Config, ConfigError> {
        let Self { mut root, mut report, environment } = self;
        foreign::take_out(&mut root, &mut report);
        secrets::respell_references(&mut root, "", &mut report);
        report.locate(&root, String::new());
        warn_of_empty_tls(&root, &mut report);
        let variables = load::expand_variables(&mut root, &environment, &mut report);
        let Some(mut keys) = load::read::<Keys>(&root, &mut report) else { return Err(report.into_error()) };
        keys.normalize();

        let mut config = Config { keys, warnings: Vec::new(), environment, variables };
        checks::check(&config, &mut report);
        if let Some(supplied) = supplied {
            checks::check_needs(&config, supplied, &mut report);
        }
        config.warnings = report.finish()?;
        Ok(config)
    }
}

/// A key with no value counts as left out, which is easy to take for "on, with the defaults".
fn warn_of_empty_tls(root: &Node, report: &mut Report) {
    for (key, advice) in [("tls", ""), ("peer_tls", ""), ("upstream_tls", "; `upstream_tls: {}` turns it on")]
    {
        if root.get(key).is_some_and(|node| node.value == Value::Null) {
            report.warn(key, format_args!("has no value, so TLS is off{advice}"));
        }
    }
}
