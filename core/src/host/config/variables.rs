//! Expands `${NAME}` and `${NAME:-default}` in a string.

use std::{
    collections::{BTreeMap, BTreeSet},
    env,
    ffi::OsString,
};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::names::is_plain_name;
use crate::transport::nearest;

/// The longest string, in bytes, both before and after expansion.
const MAX_LENGTH: usize = 16 << 10;
/// The characters that are escaped in a login or an option. `:` is not, so that one variable can be
/// `USER:PASSWORD`.
const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b':').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The environment.
pub(super) struct Variables(pub(super) BTreeMap<String, OsString>);

impl Variables {
    pub(super) fn from_env() -> Self {
        let named = |(name, value): (OsString, _)| Some((name.into_string().ok()?, value));
        Self(env::vars_os().filter_map(named).collect())
    }

    fn get<'a>(&'a self, name: &str, default: Option<&'a str>) -> Result<&'a str, String> {
        match (self.0.get(name), default) {
            (Some(value), Some(default)) if value.is_empty() => Ok(default),
            (Some(value), _) => value.to_str().ok_or_else(|| format!("${{{name}}} is not UTF-8")),
            (None, Some(default)) => Ok(default),
            (None, None) => {
                let names = self.0.keys().map(String::as_str).filter(|name| is_plain_name(name));
                Err(match nearest(&name.to_uppercase(), names) {
                    Some(near) => format!("${{{name}}} is not set; did you mean ${{{near}}}?"),
                    None => {
                        format!("${{{name}}} is not set; set it, or write ${{{name}:-DEFAULT}}")
                    }
                })
            }
        }
    }
}

/// A string, with the values of its variables kept apart from its own text.
#[derive(Default)]
pub(super) struct Template<'a> {
    literal: String,
    substitutions: Vec<Substitution<'a>>,
}

struct Substitution<'a> {
    /// The byte offset in the literal text at which the value goes.
    at: usize,
    name: &'a str,
    value: &'a str,
}

impl<'a> Template<'a> {
    pub(super) fn expand(text: &'a str, variables: &'a Variables) -> Result<Self, String> {
        const FORM: &str =
            "write a variable as ${NAME} or ${NAME:-DEFAULT}, and a plain `${` as `$${`";

        let (mut template, mut rest, mut length) = (Self::default(), text, text.len());
        while length <= MAX_LENGTH {
            let Some((before, after)) = rest.split_once("${") else {
                template.literal.push_str(rest);
                return Ok(template);
            };
            template.literal.push_str(before);
            if before.ends_with('$') {
                template.literal.push('{');
                rest = after;
                continue;
            }
            let (inside, after) = after.split_once('}').ok_or(FORM)?;
            let (name, default) =
                inside.split_once(":-").map_or((inside, None), |(n, d)| (n, Some(d)));
            if !is_plain_name(name) || name.contains('-') || inside.contains("${") {
                return Err(FORM.into());
            }
            let value = variables.get(name, default)?;
            template.substitutions.push(Substitution { at: template.literal.len(), name, value });
            (rest, length) = (after, length + value.len());
        }
        Err("it is longer than 16 KiB".into())
    }

    pub(super) fn to_text(&self) -> String {
        self.render(|_| false)
    }

    /// Like `to_text`, but a value in the login or in an option is percent-escaped, so it can hold
    /// any character.
    pub(super) fn to_address(&self) -> String {
        const ENDS: [char; 3] = ['/', '?', '#'];
        self.render(|at| {
            let (before, after) = self.literal.split_at(at);
            let in_authority = before.split_once("//").is_some_and(|(_, it)| !it.contains(ENDS));
            let before_host = after.split(ENDS).next().is_some_and(|it| it.contains('@'));
            let option = before.rsplit_once(['?', '&']).filter(|_| !before.contains('#'));
            (in_authority && before_host) || option.is_some_and(|(_, it)| it.contains('='))
        })
    }

    fn render(&self, escapes_at: impl Fn(usize) -> bool) -> String {
        let (mut text, mut done) = (String::new(), 0);
        for &Substitution { at, value, .. } in &self.substitutions {
            text.push_str(&self.literal[done..at]);
            if escapes_at(at) {
                text.extend(utf8_percent_encode(value, RESERVED));
            } else {
                text.push_str(value);
            }
            done = at;
        }
        text + &self.literal[done..]
    }

    /// Adds the names of the variables to an error's text, because the mistake may be in one of
    /// them.
    pub(super) fn with_variable_names(&self, why: &str) -> String {
        let names: BTreeSet<_> = self
            .substitutions
            .iter()
            .map(|substitution| format!("${{{}}}", substitution.name))
            .collect();
        if names.is_empty() {
            why.into()
        } else {
            format!("{why} (it uses {})", Vec::from_iter(names).join(", "))
        }
    }

    /// Hides each word that came from a variable, where a transport's error quotes the address.
    pub(super) fn redact(&self, error: &str) -> String {
        let is_break = |c: char| !c.is_alphanumeric();
        let words = |text: &str| -> BTreeSet<String> {
            let both = format!("{text} {}", percent_decode_str(text).decode_utf8_lossy());
            both.split(is_break).map(str::to_lowercase).collect()
        };
        // `net` is never hidden, so that a scheme which the error suggests stays readable.
        let hidden = &words(&self.to_address()) - &words(&format!("net {}", self.literal));

        let mut shown = String::new();
        let mut quoted = false;
        for piece in error.split_inclusive(is_break) {
            let word = piece.trim_end_matches(is_break);
            let hide = quoted && !word.is_empty() && hidden.contains(&word.to_lowercase());
            shown.extend([if hide { "***" } else { word }, &piece[word.len()..]]);
            quoted ^= piece.ends_with('`');
        }
        shown
    }
}
