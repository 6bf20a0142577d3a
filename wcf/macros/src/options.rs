//! Parses the options in `#[wcf(..)]`.

use syn::{Attribute, LitInt, LitStr, Meta, Path, Result, Type, meta::ParseNestedMeta, token};

const CLR_NAMESPACES: &str = "http://schemas.datacontract.org/2004/07/";

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) krate: Option<Path>,
    pub(crate) order: Option<u32>,
    pub(crate) as_type: Option<Type>,
    pub(crate) base: Option<Type>,
    pub(crate) renamed_flags: Vec<(String, String)>,
    texts: Vec<(&'static str, String)>,
    switches: Vec<&'static str>,
}

impl Options {
    /// Reads the attributes called `name`. In `allowed`, an option that takes a value ends in `=`.
    pub(crate) fn read(
        attributes: &[Attribute],
        name: &str,
        allowed: &[&'static str],
    ) -> Result<Self> {
        let mut options = Self::default();
        let named = attributes.iter().filter(|attribute| attribute.path().is_ident(name));
        for attribute in named.filter(|attribute| !matches!(attribute.meta, Meta::Path(_))) {
            attribute.parse_nested_meta(|meta| {
                match allowed.iter().find(|key| meta.path.is_ident(key.trim_end_matches('='))) {
                    Some(key) => options.set(key, &meta),
                    None if allowed.is_empty() => Err(meta.error("this takes no options")),
                    None => {
                        let keys = allowed.join("`, `").replace('=', "");
                        Err(meta.error(format!("expected one of `{keys}`")))
                    }
                }
            })?;
        }
        Ok(options)
    }

    fn set(&mut self, key: &'static str, meta: &ParseNestedMeta<'_>) -> Result<()> {
        let text = || meta.value()?.parse::<LitStr>().map(|text| text.value());
        match key.strip_suffix('=') {
            Some("crate") => self.krate = Some(meta.value()?.parse()?),
            Some("order") => self.order = Some(meta.value()?.parse::<LitInt>()?.base10_parse()?),
            Some("as") => self.as_type = Some(meta.value()?.parse()?),
            Some("base") => self.base = Some(meta.value()?.parse()?),
            Some("clr_namespace") => {
                self.texts.push(("namespace", CLR_NAMESPACES.to_owned() + &text()?))
            }
            Some(key) => match text()? {
                text if text.is_empty() && key != "namespace" => {
                    return Err(meta.error("it cannot be empty"));
                }
                text => self.texts.push((key, text)),
            },
            None => self.switches.push(key),
        }
        if key == "flags" && meta.input.peek(token::Paren) {
            meta.parse_nested_meta(|flag| {
                let name = flag.value()?.parse::<LitStr>()?.value();
                self.renamed_flags.push((flag.path.require_ident()?.to_string(), name));
                Ok(())
            })?;
        }
        Ok(())
    }

    pub(crate) fn text(&self, key: &str) -> Option<&str> {
        self.texts.iter().rfind(|(other, _)| *other == key).map(|(_, text)| &**text)
    }

    pub(crate) fn has(&self, switch: &str) -> bool {
        self.switches.contains(&switch)
    }
}
