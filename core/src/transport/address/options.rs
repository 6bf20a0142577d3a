//! Reads an address's options, and suggests the right name for a misspelt one.

use std::{str::FromStr, time::Duration};

use super::{Address, is_secret};
use crate::error::Result;

const UNITS: &[(&str, u64)] = &[
    ("", 1),
    ("b", 1),
    ("kb", 1_000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
];

impl Address {
    /// Returns the options. If one is not in `known`, the error suggests the most similar known
    /// name.
    pub fn options(&self, known: &[&str]) -> Result<Options<'_>> {
        let mut after_secret = false;
        for (name, _) in &self.0.options {
            if !known.contains(&name.as_str()) {
                return Err(self.error(match nearest(name, known.iter().copied()) {
                    Some(near) => format!("unknown option `{name}`; did you mean `{near}`?"),
                    // The name may be the rest of a secret that has an unescaped `&` in it.
                    None if after_secret => "unknown option; in a value, write `&` as %26".into(),
                    None if known.is_empty() => format!("unknown option `{name}`; there are none"),
                    None => format!("unknown option `{name}`; use one of: {}", known.join(", ")),
                }));
            }
            after_secret |= is_secret(name);
        }
        Ok(Options(self))
    }

    /// The value of one option, with no check of the names of the others.
    #[doc(hidden)]
    pub fn option(&self, name: &str) -> Option<&str> {
        Options(self).text(name)
    }
}

/// The options of an [`Address`], with their names checked.
#[derive(Clone, Copy, Debug)]
pub struct Options<'a>(&'a Address);

impl<'a> Options<'a> {
    /// The value as text.
    pub fn text(self, name: &str) -> Option<&'a str> {
        let (_, value) = self.0.0.options.iter().find(|(other, _)| other == name)?;
        Some(value)
    }

    /// The value as `true` or `false`.
    pub fn flag(self, name: &str) -> Result<Option<bool>> {
        self.read(name, "`true` or `false`", |value| value.to_ascii_lowercase().parse().ok())
    }

    /// The value as a number.
    pub fn number<T: FromStr>(self, name: &str) -> Result<Option<T>> {
        self.read(name, "a whole number within its range", |value| value.parse().ok())
    }

    /// The value as a duration, such as `250ms`.
    pub fn duration(self, name: &str) -> Result<Option<Duration>> {
        self.read(name, "a duration such as `30s`", |value| humantime::parse_duration(value).ok())
    }

    /// The value as a number of bytes, or as a size such as `16MiB`.
    pub fn size<T: TryFrom<u64>>(self, name: &str) -> Result<Option<T>> {
        self.read(name, "a size such as `65536` or `64KiB`", |value| size(value)?.try_into().ok())
    }

    /// The value as `parse` reads it. `expected` describes the values that it takes.
    pub fn read<T>(
        self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let wrong = || self.0.error(format!("the option `{name}` must be {expected}"));
        self.text(name).map(|value| parse(value.trim()).ok_or_else(wrong)).transpose()
    }
}

/// Parses a size such as `65536` or `64KiB`, in bytes.
pub fn size(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let (_, bytes) = UNITS.iter().find(|(name, _)| unit.eq_ignore_ascii_case(name))?;
    digits.trim().parse::<u64>().ok()?.checked_mul(*bytes)
}

/// The name in `known` that `name` is most likely a misspelling of.
pub(crate) fn nearest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    known
        .map(|other| (strsim::normalized_damerau_levenshtein(name, other), other))
        .filter(|(similarity, _)| *similarity >= 0.5)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, other)| other)
}
