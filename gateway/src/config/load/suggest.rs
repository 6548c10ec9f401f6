//! What to say about a name that is not known.

/// Longer text is no key of ours, and may be a secret pasted in the wrong place.
const MAX_KEY_CHARS: usize = 40;

/// The candidate that `name` most likely misspells. Case, `_` and `-` do not count.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = letters(name);
    let allowed = (name.len() / 4).clamp(1, 3);
    let scored = candidates.into_iter().map(|known| (strsim::osa_distance(&name, &letters(known)), known));
    scored
        .filter(|(distance, _)| *distance <= allowed)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, known)| known)
}

fn letters(name: &str) -> String {
    name.chars()
        .filter(|letter| letter.is_alphanumeric())
        .take(2 * MAX_KEY_CHARS)
        .collect::<String>()
        .to_lowercase()
}

/// The start of `key` that looks like a name. What follows, as in `password:x`, may be a value.
pub fn printable_key(key: &str) -> String {
    let key = key.trim();
    let name = key.split(|letter: char| !letter.is_alphanumeric() && !"_-.$".contains(letter)).next();
    match name.unwrap_or_default() {
        name if name.chars().count() > MAX_KEY_CHARS => "…".to_owned(),
        name if name == key => name.to_owned(),
        name => format!("{name}…"),
    }
}

/// What was probably meant by a key that its section does not have.
pub(super) struct Guess {
    /// The full paths of the keys in question.
    pub paths: Vec<String>,
    pub advice: String,
}

/// Looks among the section's own `fields` and among `all_paths`, exact matches first.
pub(super) fn guess_key(section: &str, key: &str, fields: &[&str], all_paths: &[String]) -> Option<Guess> {
    let wanted = letters(key);
    let here = |field: &str| Guess {
        paths: vec![super::child_path(section, field)],
        advice: format!("did you mean `{field}`?"),
    };
    let elsewhere = |matches: &dyn Fn(&str) -> bool| {
        let paths: Vec<String> = all_paths.iter().filter(|path| matches(path)).cloned().collect();
        let places: Vec<String> = paths.iter().map(|path| place(path)).collect();
        (!paths.is_empty())
            .then(|| Guess { advice: format!("did you mean {}?", places.join(", or ")), paths })
    };
    let mut siblings = fields.iter().copied();
    (siblings.clone().find(|field| letters(field) == wanted).map(here))
        .or_else(|| elsewhere(&|path| letters(last_key(path)) == wanted || letters(path) == wanted))
        .or_else(|| nearest(key, siblings.clone()).map(here))
        .or_else(|| {
            // A shortened name, such as `user` or `private_key`.
            siblings.find(|field| wanted.len() >= 4 && letters(field).contains(&wanted)).map(here)
        })
        .or_else(|| {
            let name = nearest(key, all_paths.iter().map(|path| last_key(path)))?;
            elsewhere(&|path| last_key(path) == name)
        })
}

fn last_key(path: &str) -> &str {
    path.rsplit('.').next().unwrap_or(path)
}

fn place(path: &str) -> String {
    match path.rsplit_once('.') {
        Some((section, key)) => format!("`{key}` under `{section}`"),
        None => format!("`{path}` at the top level"),
    }
}
