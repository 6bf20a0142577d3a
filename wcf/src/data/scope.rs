//! The namespace prefixes that are in scope while a document is written.

use std::borrow::Cow;

/// The prefixes that envelopes and `nil` do not use. Binary XML has a short form for a one-letter
/// prefix.
const LETTERS: &str = "bcdefghjklmnopqrtuvwxyz";

pub(super) type Prefix = Cow<'static, str>;

/// The bindings of prefixes to namespaces, outermost first. Only the empty prefix is ever bound
/// twice.
#[derive(Default)]
pub(super) struct Scope(pub(super) Vec<(Prefix, &'static str)>);

impl Scope {
    pub(super) fn default_namespace(&self) -> &'static str {
        self.0.iter().rfind(|(prefix, _)| prefix.is_empty()).map_or("", |(_, namespace)| namespace)
    }

    /// Returns a non-empty prefix that is bound to `namespace`.
    pub(super) fn prefix(&self, namespace: &str) -> Option<Prefix> {
        let found = self.0.iter().find(|(prefix, bound)| *bound == namespace && !prefix.is_empty());
        found.map(|(prefix, _)| prefix.clone())
    }

    pub(super) fn unused(&self) -> Prefix {
        let mut letters = (0..LETTERS.len()).map(|index| &LETTERS[index..=index]);
        let free = letters.find(|letter| self.0.iter().all(|(prefix, _)| prefix != letter));
        free.map_or_else(|| format!("n{}", self.0.len()).into(), Cow::from)
    }
}
