//! The keys that may refer to a secret store, their spellings, and fetching what they refer to.

use housegate_policy::{SecretResolver, SecretSource};

use super::load::{ConfigError, Node, Report, Value, child_path, item_path};
use super::{Config, Keys};

impl Keys {
    /// Every [`SecretSource`], with its path. One that is missing here would never get its value.
    fn secrets(&mut self) -> Vec<(String, &mut SecretSource)> {
        let mut all = Vec::new();
        if let Some(login) = &mut self.upstream_auth {
            all.push(("upstream_auth.password".to_owned(), &mut login.password));
        }
        for (name, cluster) in &mut self.clusters.0 {
            if let Some(login) = &mut cluster.auth {
                all.push((format!("clusters.{name}.auth.password"), &mut login.password));
            }
            for (profile, login) in &mut cluster.auth_profiles {
                all.push((format!("clusters.{name}.auth_profiles.{profile}.password"), &mut login.password));
            }
        }
        all.push(("mcp.clickhouse.password".to_owned(), &mut self.mcp.clickhouse.password));
        if let Some(ldap) = &mut self.auth.ldap {
            all.push(("auth.ldap.bind_password".to_owned(), &mut ldap.bind_password));
        }
        if let Some(openfga) = &mut self.authorization.openfga {
            all.push((
                "authorization.openfga.credentials.api_key".to_owned(),
                &mut openfga.credentials.api_key,
            ));
        }
        for (name, user) in self.auth.static_users.iter_mut().flat_map(|section| &mut section.users) {
            all.push((format!("auth.static.users.{name}.password"), &mut user.password));
        }
        all
    }
}

impl Config {
    /// This config with the present value of each reference. It blocks, on any kind of thread.
    pub(crate) fn with_secrets(mut self) -> Result<Self, ConfigError> {
        let (stores, environment) = (self.secret_stores.clone(), &self.environment);
        let mut references = self.keys.secrets();
        references.retain(|(_, source)| source.reference().is_some());
        if references.is_empty() {
            return Ok(self);
        }
        let variables = |name: &str| Some(environment.non_empty(name)?.to_str()?.to_owned());
        let fetching = async {
            let mut resolver = SecretResolver::new(&stores, &variables);
            // A store that is down would take its whole timeout for each, so the first failure ends it.
            for (path, source) in references {
                resolver.resolve(source).await.map_err(|problem| (path, problem))?;
            }
            Ok(())
        };
        let unable = |cause: String| ("secret_stores".to_owned(), cause);
        let fetch = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let runtime = runtime.map_err(|error| unable(error.to_string()))?;
            let outcome = runtime.block_on(fetching);
            runtime.shutdown_background();
            outcome
        };
        let outcome = std::thread::scope(|scope| scope.spawn(fetch).join());
        match outcome.unwrap_or_else(|_| Err(unable("fetching the secrets failed".to_owned()))) {
            Ok(()) => Ok(self),
            Err((path, problem)) => {
                let mut report = Report::default();
                report.mistake(&path, problem);
                Err(report.into_error())
            }
        }
    }
}

/// Turns `passwordSecretRef: R`, and a login's bare `secretRef: R`, into `password: { secret_ref: R }`.
pub(super) fn respell_references(node: &mut Node, path: &str, report: &mut Report) {
    let is_in_cluster = path.starts_with("clusters.") && !path.ends_with(".password");
    let is_login = path == "upstream_auth" || is_in_cluster || node.get("username").is_some();
    match &mut node.value {
        Value::List(items) => {
            (0..)
                .zip(items)
                .for_each(|(index, item)| respell_references(item, &item_path(path, index), report));
        }
        Value::Section(entries) => {
            let mut taken: Vec<_> = entries.iter().map(|(key, _)| key.clone()).collect();
            entries.retain_mut(|(key, child)| {
                let Some(secret) = referring_key(key, is_login).filter(|_| child.get("provider").is_some())
                else {
                    respell_references(child, &child_path(path, key), report);
                    return true;
                };
                if taken.contains(&secret) {
                    let problem = format_args!("`{secret}` is given twice; keep the text or one reference");
                    report.mistake_at(child.origin, &child_path(path, key), problem);
                    return false;
                }
                child.value = Value::Section(vec![("secret_ref".to_owned(), child.clone())]);
                key.clone_from(&secret);
                taken.push(secret);
                true
            });
        }
        Value::Null | Value::Text(_) => {}
    }
}

/// The key whose value `key` refers to.
fn referring_key(key: &str, is_login: bool) -> Option<String> {
    if matches!(key, "secretRef" | "secret_ref") {
        return is_login.then(|| "password".to_owned());
    }
    key.strip_suffix("SecretRef").or_else(|| key.strip_suffix("_secret_ref")).map(str::to_owned)
}
