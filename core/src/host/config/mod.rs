//! Endpoints from a TOML file. `docs/configuration.md` is its manual.
//!
//! The [`source`] is decoded and parsed first. Only then are the [`variables`] in each string
//! expanded, so a variable cannot inject TOML. Each [`entry`] is a list of [`settings`], which are
//! read from their [`value`]s.
//!
//! An error gives a line number and a name, and never a value, because any value could hold a
//! password.

mod entry;
mod names;
mod settings;
mod source;
#[cfg(test)]
mod tests;
mod value;
mod variables;

use std::path::Path;

use entry::Entry;
use names::{hint, unknown};
use source::{ParseError, Source, in_file_order};
use variables::Variables;

use crate::{
    endpoint::Endpoint,
    error::{Error, ErrorKind, Result},
    transport::nearest,
};

/// A file whose every entry has been checked.
pub(crate) struct Config {
    source: Source,
    entries: Vec<Entry>,
}

impl Config {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        Self::parse(Source::read(path)?, &Variables::from_env())
    }

    fn parse(source: Source, variables: &Variables) -> Result<Self> {
        let entries = entries(&source, variables).map_err(|error| source.error(error))?;
        Ok(Self { source, entries })
    }

    /// Applies each entry to the endpoint with its name. Entries and named endpoints must match one
    /// to one.
    pub(crate) fn apply(&self, endpoints: &mut [Endpoint]) -> Result<()> {
        let served: Vec<_> = endpoints.iter().filter_map(|e| e.name.clone()).collect();
        let unserved = || self.entries.iter().filter(|entry| !served.contains(&entry.name));

        for (index, name) in served.iter().enumerate() {
            if served[..index].contains(name) {
                let text = format!("`{name}` is served twice; join its services in a `Router`");
                return Err(Error::new(ErrorKind::Config, text));
            }
            if self.entry(name).is_none() {
                let text = format!("the host serves `{name}`, but there is no [endpoints.{name}]");
                let near = nearest(name, unserved().map(|entry| entry.name.as_str()));
                return Err(match near.and_then(|near| self.entry(near)) {
                    Some(Entry { name: near, at, .. }) => {
                        let text = format!("{text}; is `{near}` meant to be it?");
                        self.source.error(ParseError::new(*at, text))
                    }
                    None => self.source.file_error(&text),
                });
            }
        }
        if let Some(Entry { name, at, .. }) = unserved().next() {
            let hint = match &served[..] {
                [] => "the host has no `Endpoint::named`".into(),
                served => hint(name, served.iter().map(String::as_str)),
            };
            let text = format!("nothing serves the endpoint `{name}`; {hint}");
            return Err(self.source.error(ParseError::new(*at, text)));
        }

        for endpoint in endpoints {
            if let Some(entry) = endpoint.name.as_deref().and_then(|name| self.entry(name)) {
                entry.apply(endpoint);
            }
        }
        Ok(())
    }

    fn entry(&self, name: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.name == name)
    }
}

fn entries(source: &Source, variables: &Variables) -> Result<Vec<Entry>, ParseError> {
    let mut entries = Vec::new();
    for (key, at, value) in in_file_order(&source.parse()?) {
        if settings::names().any(|name| name == key) {
            return Err(ParseError::new(
                at,
                format!("`{key}` must come under an [endpoints.NAME]"),
            ));
        }
        if key != "endpoints" {
            return Err(ParseError::new(at, unknown("table", key, ["endpoints"].into_iter())));
        }
        let form = || ParseError::new(at, "write each endpoint as a table, [endpoints.NAME]");
        for (name, at, value) in in_file_order(value.as_table().ok_or_else(form)?) {
            entries.push(Entry::read(name, at, value, variables)?);
        }
    }
    Ok(entries)
}
