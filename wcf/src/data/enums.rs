//! Converts enums and sets of flags between their serde names and their .NET names.

use super::shape::{Enum, Flags};
use crate::xml::{Result, quoted};

impl Enum {
    /// Returns the serde name of the variant that .NET wrote as `text`.
    pub(super) fn read(&self, text: &str) -> Result<&'static str> {
        let find = |text| self.values.iter().find(|(_, name)| *name == text);
        let found = find(text).or_else(|| find(text.trim_ascii()));
        found.map(|(variant, _)| *variant).or(self.other).ok_or_else(|| {
            let names: Vec<_> = self.values.iter().map(|(_, name)| *name).collect();
            format!("{} is not one of: {}", quoted(text), names.join(", "))
        })
    }

    pub(super) fn write(&self, variant: &str) -> Result<&'static str> {
        let found = self.values.iter().find(|(other, _)| *other == variant);
        found
            .map(|(_, name)| *name)
            .ok_or_else(|| format!("{} has no name in .NET", quoted(variant)))
    }
}

impl Flags {
    /// Converts `Read Write` to `READ | WRITE`, which is the serde form of `bitflags`.
    pub(super) fn read(&self, text: &str) -> Result<String> {
        let all: Vec<_> =
            (self.all)().into_iter().map(|(flag, _)| (flag, self.dotnet_name(flag))).collect();
        let mut flags = Vec::new();
        for word in text.split_ascii_whitespace() {
            match all.iter().find(|(_, name)| name == word) {
                Some((flag, _)) if !flags.contains(flag) => flags.push(*flag),
                Some(_) => {}
                // C# has a name for the empty set, which the Rust type need not declare.
                None if word == "None" => {}
                None => {
                    let names: Vec<_> = all.into_iter().map(|(_, name)| name).collect();
                    return Err(format!("{} is not one of: {}", quoted(word), names.join(", ")));
                }
            }
        }
        Ok(flags.join(" | "))
    }

    pub(super) fn write(&self, flags: &str) -> Result<String> {
        let all = (self.all)();
        if flags.is_empty() {
            let zero = all.iter().find(|(_, is_zero)| *is_zero);
            return Ok(zero.map(|(flag, _)| self.dotnet_name(flag)).unwrap_or_default());
        }
        let names =
            flags.split(" | ").map(|flag| match all.iter().any(|(known, _)| *known == flag) {
                true => Ok(self.dotnet_name(flag)),
                false => Err(format!("the bits {} have no name", quoted(flag))),
            });
        Ok(names.collect::<Result<Vec<_>>>()?.join(" "))
    }

    /// A flag's name in .NET: `READ_ONLY` is `ReadOnly`, unless the flag is renamed.
    pub(crate) fn dotnet_name(&self, flag: &str) -> String {
        if let Some((_, name)) = self.renamed.iter().find(|(other, _)| *other == flag) {
            return (*name).to_owned();
        }
        let is_uppercase = !flag.contains(char::is_lowercase);
        let mut name = String::new();
        for mut word in flag.split('_').map(str::chars) {
            name.extend(word.next());
            name += &if is_uppercase { word.as_str().to_lowercase() } else { word.collect() };
        }
        name
    }
}
