//! Reads one `[endpoints.NAME]` table.

use toml::de::DeValue;

use super::{
    names::{is_plain_name, unknown},
    settings::{self, Change},
    source::{ParseError, in_file_order},
    value::Value,
    variables::Variables,
};
use crate::endpoint::Endpoint;

pub(super) struct Entry {
    pub(super) name: String,
    /// The byte offset of the entry's name in the file.
    pub(super) at: usize,
    changes: Vec<Change>,
}

impl Entry {
    pub(super) fn read(
        name: &str,
        at: usize,
        table: &DeValue<'_>,
        variables: &Variables,
    ) -> Result<Self, ParseError> {
        if !is_plain_name(name) {
            let text = "an endpoint's name has only letters, digits, `-` and `_`, up to 128 bytes";
            return Err(ParseError::new(at, text));
        }
        let Some(table) = table.as_table() else {
            let text = format!("`{name}` is no table; write each endpoint as [endpoints.NAME]");
            return Err(ParseError::new(at, text));
        };

        // Each setting is applied to a trial endpoint as it is read, so that an error from the
        // endpoint's own check gets the right line.
        let (mut trial, mut changes) = (Endpoint::named(name), Vec::new());
        let (mut discards, mut forwards) = (false, false);
        for (key, at, toml) in in_file_order(table) {
            let wrong = |why: &str| ParseError::new(at, format!("`{key}`: {why}"));
            let Some(read) = settings::reader(key) else {
                return Err(ParseError::new(at, unknown("setting", key, settings::names())));
            };
            let change = read(Value { toml, variables }).map_err(|why| wrong(&why))?;
            change(&mut trial);
            trial.check().map_err(|error| wrong(error.text()))?;
            discards |= trial.retries.discard;
            forwards |= trial.dead_letter_address.is_some();
            if discards && forwards {
                return Err(wrong("an endpoint cannot have both `discard` and `dead-letter-to`"));
            }
            changes.push(change);
        }
        if trial.address.is_empty() {
            return Err(ParseError::new(at, format!("the endpoint `{name}` has no `address`")));
        }
        Ok(Self { name: name.into(), at, changes })
    }

    pub(super) fn apply(&self, endpoint: &mut Endpoint) {
        self.changes.iter().for_each(|change| change(endpoint));
    }
}
