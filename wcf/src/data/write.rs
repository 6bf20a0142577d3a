//! Writes a [`Data`] tree as XML, guided by a [`Shape`], in exactly .NET's order.

use std::borrow::Cow;

use super::{
    Data,
    name::{COLLECTIONS, Name, SYSTEM},
    scope::{Prefix, Scope},
    shape::{Class, KnownTypes, Member, Shape},
    simple,
};
use crate::xml::{Bounded, INSTANCE, QName, Result, Sink, Text};

/// The limits of the peer's reader, as in .NET's `XmlDictionaryReaderQuotas`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quotas {
    pub(crate) depth: usize,
    pub(crate) string: usize,
    pub(crate) array: usize,
}

impl Quotas {
    pub(crate) const NONE: Self = Self { depth: usize::MAX, string: usize::MAX, array: usize::MAX };
}

pub(crate) struct Writer<S> {
    sink: Bounded<S>,
    quotas: Quotas,
    scope: Scope,
    /// Each open element, with the number of bindings that were in scope before it.
    open: Vec<(Cow<'static, str>, usize)>,
}

const MISMATCH: &str = "its serde form does not match its `DataContract`";

impl<S: Sink> Writer<S> {
    /// Runs `write`, and returns the sink. An error gets the path of the element that was being
    /// written.
    pub(crate) fn run(
        sink: S,
        quotas: Quotas,
        write: impl FnOnce(&mut Self) -> Result,
    ) -> Result<S> {
        let mut writer =
            Self { sink: Bounded::new(sink), quotas, scope: Scope::default(), open: Vec::new() };
        match write(&mut writer) {
            Ok(()) => Ok(writer.sink.sink),
            Err(why) => {
                let path: String = writer.open.iter().flat_map(|(name, _)| ["/", name]).collect();
                Err(format!("{path}: {why}"))
            }
        }
    }

    /// Starts an element whose prefix the caller declares.
    pub(crate) fn start_as(&mut self, prefix: &str, local: impl Into<Cow<'static, str>>) -> Result {
        let local = local.into();
        self.sink.start(QName::new(prefix, &local))?;
        self.open.push((local, self.scope.0.len()));
        check_quota(self.open.len(), self.quotas.depth, "levels", "max_depth")
    }

    pub(crate) fn start(&mut self, local: &'static str, namespace: &'static str) -> Result {
        self.start_in(Name::new(local, namespace), false)
    }

    /// Starts an element. `keep_default_empty` leaves the default namespace empty, so that the
    /// element's `i:type` can name a type that has no namespace.
    fn start_in(&mut self, Name { local, namespace }: Name, keep_default_empty: bool) -> Result {
        let default = self.scope.default_namespace();
        match self.scope.prefix(namespace) {
            _ if namespace == default && !keep_default_empty => return self.start_as("", local),
            Some(prefix) => self.start_as(&prefix, local)?,
            None if namespace.is_empty() || !keep_default_empty => {
                self.start_as("", local)?;
                return self.declare("".into(), namespace);
            }
            None => {
                let prefix = self.scope.unused();
                self.start_as(&prefix, local)?;
                self.declare(prefix, namespace)?;
            }
        }
        if keep_default_empty && !default.is_empty() { self.declare("".into(), "") } else { Ok(()) }
    }

    pub(crate) fn declare(&mut self, prefix: Prefix, namespace: &'static str) -> Result {
        self.sink.declare(&prefix, namespace)?;
        self.scope.0.push((prefix, namespace));
        Ok(())
    }

    pub(crate) fn must_understand(&mut self) -> Result {
        self.attribute(QName::new("s", "mustUnderstand"), "1")
    }

    pub(crate) fn attribute(&mut self, name: QName<'_>, value: &str) -> Result {
        self.sink.attribute(name, value)
    }

    pub(crate) fn text(&mut self, text: Text<'_>) -> Result {
        self.sink.text(text)
    }

    pub(crate) fn end(&mut self) -> Result {
        self.scope.0.truncate(self.open.pop().map_or(0, |(_, outside)| outside));
        self.sink.end()
    }

    /// Returns a prefix for `namespace`, and declares it on the open start tag if there is none.
    fn prefix(&mut self, namespace: &'static str) -> Result<Prefix> {
        if namespace.is_empty() || namespace == self.scope.default_namespace() {
            return Ok("".into());
        }
        if let Some(prefix) = self.scope.prefix(namespace) {
            return Ok(prefix);
        }
        let prefix = if namespace == INSTANCE { "i".into() } else { self.scope.unused() };
        self.declare(prefix.clone(), namespace).map(|()| prefix)
    }

    fn instance_attribute(&mut self, name: &str, value: &str) -> Result {
        let prefix = self.prefix(INSTANCE)?;
        self.sink.attribute(QName::new(&prefix, name), value)
    }

    pub(crate) fn member(&mut self, member: &Member, data: &Data<'_>) -> Result {
        let name = Name::new(member.name, member.namespace);
        self.element(name, member.must_understand, (member.shape)(), data)
    }

    pub(crate) fn child(&mut self, name: Name, shape: &'static Shape, data: &Data<'_>) -> Result {
        self.element(name, false, shape, data)
    }

    fn element(
        &mut self,
        name: Name,
        must_understand: bool,
        shape: &'static Shape,
        data: &Data<'_>,
    ) -> Result {
        let is_null = matches!(data, Data::Null);
        let (shape, data, actual) = match shape.underlying() {
            Shape::KnownTypes(known) if !is_null => {
                let (shape, data) = variant(known, data).ok_or(MISMATCH)?;
                (shape, data, Some(shape.name()).filter(|name| *name != known.name()))
            }
            _ => (shape, data, None),
        };
        self.start_in(name, actual.as_ref().is_some_and(|name| name.namespace.is_empty()))?;
        if must_understand {
            self.must_understand()?;
        }
        if let Some(Name { local, namespace }) = actual {
            let prefix = self.prefix(namespace)?;
            let colon = if prefix.is_empty() { "" } else { ":" };
            self.instance_attribute("type", &format!("{prefix}{colon}{local}"))?;
        }
        if is_null {
            self.instance_attribute("nil", "true")?
        } else {
            self.content(shape, data)?
        }
        self.end()
    }

    fn content(&mut self, shape: &'static Shape, data: &Data<'_>) -> Result {
        match (shape.underlying(), data) {
            (Shape::Simple(simple), data) => {
                self.check_size(data)?;
                self.text(simple::write(*simple, data)?)
            }
            (Shape::Enum(values), Data::Text(variant)) => {
                self.text(Text::chars(values.write(variant)?))
            }
            (Shape::Flags(flags), Data::Text(set)) => self.text(Text::chars(flags.write(set)?)),
            (Shape::DateTimeOffset, data) => {
                self.prefix(SYSTEM)?;
                for (name, text) in
                    ["DateTime", "OffsetMinutes"].into_iter().zip(simple::split_offset(data)?)
                {
                    self.start(name, SYSTEM)?;
                    self.text(text)?;
                    self.end()?;
                }
                Ok(())
            }
            (Shape::List(item), Data::List(items)) => {
                let name = self.begin_items(shape, items.len())?;
                items.iter().try_for_each(|one| self.child(name.clone(), item, &one.data))
            }
            // The serializer stores an empty list, or a list of small numbers, as bytes.
            (Shape::List(item), Data::Bytes(items)) => {
                let name = self.begin_items(shape, items.len())?;
                let mut items = items.iter().map(|&number| Data::Unsigned(number.into()));
                items.try_for_each(|one| self.child(name.clone(), item, &one))
            }
            (Shape::Dictionary(key, value), Data::Map(entries)) => {
                let name = self.begin_items(shape, entries.len())?;
                let [key_name, value_name] =
                    shape.entry_names().map(|local| Name::new(local, name.namespace));
                entries.iter().try_for_each(|(first, second)| {
                    self.start_in(name.clone(), false)?;
                    self.child(key_name.clone(), key, &first.data)?;
                    self.child(value_name.clone(), value, &second.data)?;
                    self.end()
                })
            }
            (Shape::Pair(key, value), Data::List(pair)) => {
                let [first, second] = &pair[..] else { return Err(MISMATCH.into()) };
                self.prefix(COLLECTIONS)?;
                self.child(Name::new("key", COLLECTIONS), key, &first.data)?;
                self.child(Name::new("value", COLLECTIONS), value, &second.data)
            }
            (Shape::Class(class), Data::Map(_)) => {
                self.prefix(class.name.namespace)?;
                self.fields(class, data)
            }
            _ => Err(MISMATCH.into()),
        }
    }

    fn begin_items(&mut self, shape: &Shape, count: usize) -> Result<Name> {
        check_quota(count, self.quotas.array, "items", "max_array_length")?;
        let name = shape.item();
        self.prefix(name.namespace).map(|_| name)
    }

    /// Writes a class's fields. A field that serde skips is left out, as with
    /// `EmitDefaultValue = false`.
    fn fields(&mut self, class: &'static Class, data: &Data<'_>) -> Result {
        if let Some(base) = &class.base {
            let inherited = base.field.map_or(Some(data), |field| data.field(field));
            let base = base.class()?;
            self.prefix(base.name.namespace)?;
            self.fields(base, inherited.ok_or(MISMATCH)?)?;
        }
        let mut present = class.members.iter().filter_map(|it| Some((it, data.field(it.field)?)));
        present.try_for_each(|(member, data)| self.member(member, data))
    }

    fn check_size(&self, data: &Data<'_>) -> Result {
        let Quotas { string, array, .. } = self.quotas;
        match data {
            Data::Text(text) if text.len() > string => {
                check_quota(text.encode_utf16().count(), string, "characters", "max_string_length")
            }
            Data::Bytes(bytes) => check_quota(bytes.len(), array, "bytes", "max_array_length"),
            _ => Ok(()),
        }
    }
}

fn variant<'a, 'b>(
    known: &KnownTypes,
    data: &'a Data<'b>,
) -> Option<(&'static Shape, &'a Data<'b>)> {
    let (name, content) = match (known.tag, data) {
        (Some(tag), _) => (data.field(tag)?, data),
        (None, Data::Map(entries)) => entries.first().map(|(name, it)| (&name.data, &it.data))?,
        _ => return None,
    };
    let Data::Text(name) = name else { return None };
    known.variants.iter().find(|(other, _)| other == name).map(|(_, shape)| (shape(), content))
}

fn check_quota(count: usize, quota: usize, what: &str, setting: &str) -> Result {
    if count > quota {
        return Err(format!(
            "it has {count} {what}, and the reader's quota is {quota}; if that takes more, say so \
             with `Soap::{setting}`"
        ));
    }
    Ok(())
}
