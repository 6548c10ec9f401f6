//! A set of database names that is cheap to build, hold and compare.

use std::fmt;

use serde::{Serialize, Serializer};

/// Distinct names, in order, in one buffer. Every node holds every other node's set, and a tree of strings
/// would cost an allocation and 60 bytes for each name.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct DatabaseNames {
    text: String,
    /// Where each name ends in `text`.
    ends: Vec<usize>,
}

impl DatabaseNames {
    /// How many names there are.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there is no name.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The names, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> + Clone {
        (0..self.len()).map(|position| self.name(position))
    }

    /// Whether `name` is among them.
    pub fn contains(&self, name: &str) -> bool {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.name(middle).cmp(name) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return true,
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        false
    }

    fn name(&self, position: usize) -> &str {
        let start = position.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        &self.text[start..self.ends[position]]
    }
}

/// Takes names in any order, and repeated ones.
#[derive(Default)]
pub(crate) struct NamesBuilder(DatabaseNames);

impl NamesBuilder {
    pub(crate) fn push(&mut self, name: &str) {
        self.0.text.push_str(name);
        self.0.ends.push(self.0.text.len());
    }

    pub(crate) fn finish(self) -> DatabaseNames {
        let mut names = self.0;
        if !names.iter().is_sorted_by(|left, right| left < right) {
            let mut sorted: Vec<_> = names.iter().collect();
            // A stable sort makes use of the runs that are already in order.
            sorted.sort();
            sorted.dedup();
            return sorted.into_iter().collect();
        }
        names.text.shrink_to_fit();
        names.ends.shrink_to_fit();
        names
    }
}

impl<S: AsRef<str>> FromIterator<S> for DatabaseNames {
    fn from_iter<I: IntoIterator<Item = S>>(names: I) -> Self {
        let mut builder = NamesBuilder::default();
        names.into_iter().for_each(|name| builder.push(name.as_ref()));
        builder.finish()
    }
}

impl fmt::Debug for DatabaseNames {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self.iter()).finish()
    }
}

impl Serialize for DatabaseNames {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_sorted_and_distinct_and_can_be_found() {
        let names: DatabaseNames = ["b", "é", "", "ab", "b", "a"].into_iter().collect();
        assert_eq!(serde_json::json!(names), serde_json::json!(["", "a", "ab", "b", "é"]));
        assert!(names.iter().all(|name| names.contains(name)));
        assert!(!["aa", "c", "ü"].iter().any(|name| names.contains(name)));
        assert!(!DatabaseNames::default().contains(""));
    }
}
