//! Parses the forms that a value can take. Any value may be written as a string, so that it can
//! come from a variable.

use std::{str::FromStr, time::Duration};

use toml::de::DeValue;

use super::variables::{Template, Variables};
use crate::transport::{MAX_WAIT, Target, size};

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    pub(super) toml: &'a DeValue<'a>,
    pub(super) variables: &'a Variables,
}

impl Value<'_> {
    pub(super) fn number<T: FromStr>(self) -> Result<T, String> {
        self.read("write a whole number within its range", |text| text.parse().ok())
    }

    pub(super) fn flag(self) -> Result<bool, String> {
        self.read("write `true` or `false`", |text| text.to_ascii_lowercase().parse().ok())
    }

    pub(super) fn duration(self) -> Result<Duration, String> {
        self.read(r#"write a duration such as "250ms", "30s" or "5m""#, duration)
    }

    pub(super) fn range(self) -> Result<(Duration, Duration), String> {
        self.read(r#"write two durations, as in "1s..5m""#, |text| {
            let (min, max) = text.split_once("..")?;
            Some((duration(min)?, duration(max)?))
        })
    }

    pub(super) fn rate(self) -> Result<(u32, Duration), String> {
        self.read(r#"write a count and a duration, as in "10/30s""#, |text| {
            let (count, period) = text.split_once('/')?;
            Some((count.trim().parse().ok()?, duration(period)?))
        })
    }

    pub(super) fn size(self) -> Result<usize, String> {
        self.read(r#"write a number of bytes, or a size such as "64KiB" or "16MiB""#, |text| {
            size(text)?.try_into().ok()
        })
    }

    /// Reads an address, and has its transport check it.
    pub(super) fn address(self) -> Result<String, String> {
        let text = self.toml.as_str().ok_or("write an address, in quotes")?;
        let template = Template::expand(text, self.variables)?;
        let address = template.to_address();
        match Target::resolve(&address) {
            Ok(_) => Ok(address),
            Err(error) => Err(template.with_variable_names(&template.redact(error.text()))),
        }
    }

    /// Returns `None` for `off` or `false`, with which a file undoes a setting made in code.
    pub(super) fn or_off<T>(
        self,
        read: fn(Self) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let is_off = |text: &str| Some(matches!(&*text.to_ascii_lowercase(), "off" | "false"));
        match self.read("", is_off) {
            Ok(true) => Ok(None),
            _ => read(self).map(Some),
        }
    }

    fn read<T>(self, form: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T, String> {
        let text = match self.toml {
            DeValue::String(text) => {
                let template = Template::expand(text, self.variables)?;
                return parse(template.to_text().trim())
                    .ok_or_else(|| template.with_variable_names(form));
            }
            DeValue::Integer(n) => {
                u64::from_str_radix(n.as_str(), n.radix()).ok().map(|n| n.to_string())
            }
            DeValue::Boolean(flag) => Some(flag.to_string()),
            _ => None,
        };
        text.and_then(|text| parse(&text)).ok_or_else(|| form.into())
    }
}

fn duration(text: &str) -> Option<Duration> {
    humantime::parse_duration(text.trim()).ok().map(|duration| duration.min(MAX_WAIT))
}
