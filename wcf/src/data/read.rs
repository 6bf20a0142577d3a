//! Reads XML elements into a [`Value`] tree, guided by a [`Shape`].
//!
//! .NET treats a member as missing if it is out of order or in another namespace, and silently
//! gives it a default. This reader accepts any order, and fails rather than drop an element that
//! looks like a member.

use std::{borrow::Cow, collections::HashMap};

use super::{
    Data, Value, error_at,
    name::{Name, SERIALIZATION},
    shape::{Class, KnownTypes, Member, Shape},
    simple,
};
use crate::xml::{
    Document, Element, INSTANCE, MAX_DEPTH, MAX_NODES, MAX_TEXT, Result, Text, quoted,
};

type Fields<'a> = Vec<(Value<'a>, Value<'a>)>;

/// How many bytes an absent member counts towards the size limit, since its default takes memory
/// too.
const ABSENT_BYTES: usize = 64;

pub(crate) struct Reader<'a> {
    document: &'a Document,
    /// The elements of the current parameter or header, by their `z:Id`. Ids are local to each
    /// parameter or header.
    targets: Option<(u32, HashMap<&'a str, Element<'a>>)>,
    /// The type that each element with an id was read as, since a reference to it does not name its
    /// type.
    types: HashMap<u32, Name>,
    /// The elements that are being read, outermost first.
    open: Vec<u32>,
    /// What has been read so far. A reference is read as a copy, so the document's limits are
    /// applied again to the result.
    elements: usize,
    text: usize,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(document: &'a Document) -> Self {
        Self {
            document,
            targets: None,
            types: HashMap::new(),
            open: Vec::new(),
            elements: 0,
            text: 0,
        }
    }

    pub(crate) fn value(
        &mut self,
        element: Element<'a>,
        shape: &'static Shape,
    ) -> Result<Value<'a>> {
        let target = self.resolve_ref(element)?;
        if self.open.contains(&target.index) {
            let why = "it refers to an element that contains it; leave the member out, or make it \
                       an `Option` with `#[wcf(weak)]`";
            return Err(error_at(element, why));
        }
        if target.flag("nil", INSTANCE) {
            let why = || error_at(element, "it is nil, which only an `Option` can be");
            return shape.is_nullable().then(|| Data::Null.at(element.index)).ok_or_else(why);
        }
        if self.open.len() == MAX_DEPTH {
            return Err(error_at(element, format!("references are nested over {MAX_DEPTH} deep")));
        }
        let actual = self.actual_type(element, target, shape);
        let actual = actual.as_ref().map(|(local, namespace)| (&**local, *namespace));
        self.open.push(target.index);
        let data = match shape.underlying() {
            Shape::KnownTypes(_) if actual.is_none() && target.index != element.index => {
                Err(error_at(
                    element,
                    "it refers to an element of unknown type; add the member that has it",
                ))
            }
            Shape::KnownTypes(known) => self.known(target, known, actual),
            Shape::Class(class) => {
                check_type(element, class, actual).and_then(|()| self.content(target, shape))
            }
            _ => self.content(target, shape),
        };
        self.open.pop();
        Ok(data?.at(target.index))
    }

    /// Returns the type of `target` if it may differ from `shape`: the type in its `i:type`, or for
    /// a reference, the type that the target was read as.
    fn actual_type(
        &mut self,
        element: Element<'a>,
        target: Element<'a>,
        shape: &Shape,
    ) -> Option<(Cow<'a, str>, &'a str)> {
        if let Some((local, namespace)) = target.type_name() {
            return Some((local.into(), namespace));
        }
        if target.index != element.index {
            return self.types.get(&target.index).map(|name| (name.local.clone(), name.namespace));
        }
        if target.attribute("Id", SERIALIZATION).is_some() {
            self.types.insert(target.index, shape.name());
        }
        None
    }

    /// Reads `members` from the children of `parent`, and appends them to `fields`. `is_known` says
    /// whether some member has exactly a child's name.
    pub(crate) fn members(
        &mut self,
        parent: Element<'a>,
        members: &'static [Member],
        is_known: &dyn Fn(Element<'a>) -> bool,
        fields: &mut Fields<'a>,
    ) -> Result {
        let mut found = vec![None; members.len()];
        // Members mostly come in order, so the search starts after the last match.
        let mut next = 0;
        for child in parent.children() {
            let mut indices = (next..members.len()).chain(0..next);
            let Some(index) = indices.find(|&it| child.is(members[it].name, members[it].namespace))
            else {
                continue;
            };
            if found[index].replace(child).is_some() {
                return Err(error_at(child, "the member is there twice"));
            }
            next = index + 1;
        }
        self.count(parent, 0, ABSENT_BYTES * found.iter().filter(|it| it.is_none()).count())?;
        fields.reserve(members.len());
        for (member, child) in members.iter().zip(found) {
            let shape = (member.shape)();
            let value = match child {
                Some(child) => self.member(child, member, shape)?,
                None => check_absence(parent, member, is_known).map(|()| None)?,
            };
            // Serde treats a missing `Option` as `None` only if it deserializes the field itself.
            let null = (shape.is_nullable() && !member.has_default).then_some(Data::Null);
            if let Some(value) = value.or_else(|| Some(null?.at(parent.index))) {
                fields.push((Data::text(member.field).at(value.element), value));
            }
        }
        Ok(())
    }

    /// Reads one member. `None` leaves the field to its default.
    fn member(
        &mut self,
        element: Element<'a>,
        member: &Member,
        shape: &'static Shape,
    ) -> Result<Option<Value<'a>>> {
        let target = self.resolve_ref(element)?;
        if member.is_weak && shape.is_nullable() && self.open.contains(&target.index) {
            return Ok(Some(Data::Null.at(element.index)));
        }
        if member.has_default && !shape.is_nullable() && target.flag("nil", INSTANCE) {
            return Ok(None);
        }
        self.value(element, shape).map(Some)
    }

    fn resolve_ref(&mut self, element: Element<'a>) -> Result<Element<'a>> {
        let Some(id) = element.attribute("Ref", SERIALIZATION) else { return Ok(element) };
        let part = self.open.first().copied().unwrap_or(element.index);
        if self.targets.as_ref().is_none_or(|(other, _)| *other != part) {
            self.targets = Some((part, targets(self.document.element(part))?));
        }
        let target = self.targets.as_ref().and_then(|(_, targets)| targets.get(id).copied());
        self.count(element, 0, id.len())?;
        target.ok_or_else(|| error_at(element, format!("no element has the id {}", quoted(id))))
    }

    fn count(&mut self, element: Element<'_>, elements: usize, text: usize) -> Result {
        (self.elements, self.text) = (self.elements + elements, self.text + text);
        if self.elements > MAX_NODES || self.text > 2 * MAX_TEXT {
            return Err(error_at(
                element,
                "with references and defaults filled in, the message is too large",
            ));
        }
        Ok(())
    }

    fn text(&mut self, element: Element<'a>) -> Result<Text<'a>> {
        let text = element
            .text()
            .ok_or_else(|| error_at(element, "it has elements, where text is due"))?;
        match &text {
            Text::Chars(chars) => self.count(element, 0, chars.len())?,
            Text::Bytes(bytes) => self.count(element, 0, bytes.len())?,
            Text::Int(_) | Text::Float(_) | Text::Double(_) => {}
        }
        Ok(text)
    }

    pub(crate) fn children(
        &mut self,
        element: Element<'a>,
    ) -> Result<impl Iterator<Item = Element<'a>> + use<'a>> {
        if element.text().is_some() {
            self.text(element)?;
        }
        if element.has_text() {
            return Err(error_at(element, "it has text, where elements are due"));
        }
        self.count(element, element.children().count(), 0)?;
        Ok(element.children())
    }

    fn two_children(&mut self, parent: Element<'a>, names: [&str; 2]) -> Result<[Element<'a>; 2]> {
        self.children(parent).map(drop)?;
        let [first, second] = names.map(|name| {
            let mut named = parent.children().filter(|child| child.name() == name);
            let child =
                named.next().ok_or_else(|| error_at(parent, format!("`{name}` is missing")))?;
            named
                .next()
                .map_or(Ok(child), |again| Err(error_at(again, "the member is there twice")))
        });
        Ok([first?, second?])
    }

    /// Reads an element's content. A collection's items may have any name, since it holds nothing
    /// else.
    fn content(&mut self, element: Element<'a>, shape: &'static Shape) -> Result<Data<'a>> {
        let here = |why| error_at(element, why);
        Ok(match shape.underlying() {
            Shape::Simple(simple) => {
                simple::read(*simple, self.text(element)?, element.index).map_err(here)?
            }
            Shape::Enum(values) => {
                Data::text(values.read(&self.text(element)?.into_chars()).map_err(here)?)
            }
            Shape::Flags(flags) => {
                Data::text(flags.read(&self.text(element)?.into_chars()).map_err(here)?)
            }
            Shape::DateTimeOffset => {
                let [utc, minutes] = self.two_children(element, ["DateTime", "OffsetMinutes"])?;
                let time = simple::join_offset(self.text(utc)?, self.text(minutes)?);
                time.ok_or_else(|| error_at(element, "it is not a valid DateTimeOffset"))?
            }
            Shape::List(item) => {
                let items = self.children(element)?.map(|child| self.value(child, item));
                Data::List(items.collect::<Result<_>>()?)
            }
            Shape::Dictionary(key, value) => {
                let entries = self.children(element)?.map(|entry| {
                    let [first, second] = self.two_children(entry, shape.entry_names())?;
                    Ok((self.value(first, key)?, self.value(second, value)?))
                });
                Data::Map(entries.collect::<Result<_>>()?)
            }
            Shape::Pair(key, value) => {
                let [first, second] = self.two_children(element, ["key", "value"])?;
                Data::List(vec![self.value(first, key)?, self.value(second, value)?])
            }
            Shape::Class(class) => {
                self.children(element).map(drop)?;
                Data::Map(self.fields(element, class, class)?)
            }
            Shape::KnownTypes(_) | Shape::Nullable(_) | Shape::Renamed(_) => {
                return Err(error_at(element, "a known type cannot be an enum of known types"));
            }
        })
    }

    /// Reads the fields of `class`, which is `derived` or one of its base classes.
    fn fields(
        &mut self,
        element: Element<'a>,
        class: &'static Class,
        derived: &'static Class,
    ) -> Result<Fields<'a>> {
        let mut fields = Vec::new();
        if let Some(base) = &class.base {
            let inherited = self.fields(element, base.class()?, derived)?;
            fields = match base.field {
                Some(field) => entry(field, Data::Map(inherited), element),
                None => inherited,
            };
        }
        let is_known = |child: Element<'_>| derived.has_member(child.name(), child.namespace());
        self.members(element, class.members, &is_known, &mut fields)?;
        Ok(fields)
    }

    fn known(
        &mut self,
        element: Element<'a>,
        known: &'static KnownTypes,
        actual: Option<(&str, &str)>,
    ) -> Result<Data<'a>> {
        let declared = known.name();
        let written = actual.unwrap_or((&declared.local, declared.namespace));
        let Some(&(variant, shape)) = known.variants.iter().find(|(_, it)| it().name().is(written))
        else {
            let names: Vec<_> =
                known.variants.iter().map(|(_, it)| it().name().to_string()).collect();
            let why =
                format!("its type {} is not one of: {}", display_name(written), names.join(", "));
            return Err(error_at(element, why));
        };
        Ok(Data::Map(match (self.content(element, shape())?, known.tag) {
            (Data::Map(fields), Some(tag)) => {
                entry(tag, Data::text(variant), element).into_iter().chain(fields).collect()
            }
            (data, _) => entry(variant, data, element),
        }))
    }
}

fn targets(part: Element<'_>) -> Result<HashMap<&str, Element<'_>>> {
    let mut targets = HashMap::new();
    for element in part.and_descendants() {
        if let Some(id) = element.attribute("Id", SERIALIZATION)
            && targets.insert(id, element).is_some()
        {
            return Err(error_at(
                element,
                format!("another element has the id {} too", quoted(id)),
            ));
        }
    }
    Ok(targets)
}

fn entry<'a>(key: &'static str, data: Data<'a>, element: Element<'_>) -> Fields<'a> {
    vec![(Data::text(key).at(element.index), data.at(element.index))]
}

fn display_name((local, namespace): (&str, &str)) -> String {
    format!("{} in {}", quoted(local), quoted(namespace))
}

/// Fails if the element is of a subclass, since reading it as its base class would drop members.
fn check_type(element: Element<'_>, class: &Class, actual: Option<(&str, &str)>) -> Result {
    let Some(written) = actual else { return Ok(()) };
    let name = class.name.resolve();
    let why = || {
        format!(
            "its type is {}, and not {name}; take an enum of the known types",
            display_name(written)
        )
    };
    if name.is(written) { Ok(()) } else { Err(error_at(element, why())) }
}

/// Checks that a member may be absent. Fails if an element has the member's name in another letter
/// case or namespace.
fn check_absence<'a>(
    parent: Element<'a>,
    member: &Member,
    is_known: &dyn Fn(Element<'a>) -> bool,
) -> Result {
    let name = Name::new(member.name, member.namespace);
    let is_near_miss = |child: &Element<'a>| child.name().eq_ignore_ascii_case(member.name);
    match parent.children().filter(is_near_miss).find(|&child| !is_known(child)) {
        Some(near_miss) => {
            let written = display_name((near_miss.name(), near_miss.namespace()));
            Err(error_at(
                near_miss,
                format!("the message has {written}, where the contract has {name}"),
            ))
        }
        None if member.has_default || (member.shape)().is_nullable() => Ok(()),
        None => Err(error_at(parent, format!("`{}` is missing, and has no default", member.name))),
    }
}
