//! Reads elements as their shapes say.
//!
//! .NET takes a member for missing when it is out of order or in another namespace, and gives it a
//! default without a word. Here order is free, and nothing that looks meant for a member is dropped.

use std::{borrow::Cow, collections::HashMap};

use super::{
    Data, Value, at,
    name::{Name, SERIALIZATION},
    shape::{Known, Member, Record, Shape},
    simple,
};
use crate::xml::{
    Document, Element, INSTANCE, MAX_DEPTH, MAX_NODES, MAX_TEXT, Result, Text, quoted,
};

type Fields<'a> = Vec<(Value<'a>, Value<'a>)>;

/// What a member that is not in the message counts for, as it takes memory all the same.
const ABSENT_BYTES: usize = 64;

pub(crate) struct Reader<'a> {
    document: &'a Document,
    /// One parameter's or header's elements by their `z:Id`. Each has ids of its own.
    targets: Option<(u32, HashMap<&'a str, Element<'a>>)>,
    /// What each element with an id was read as. A reference to it says nothing of its type.
    types: HashMap<u32, Name>,
    /// The elements that are being read, outermost first.
    open: Vec<u32>,
    /// A reference is read as a copy, so the document's limits are applied again to what is read.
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
        let target = self.follow(element)?;
        if self.open.contains(&target.index) {
            let why = "it refers to an element that contains it; leave the member out, or make it \
                       an `Option` with `#[wcf(weak)]`";
            return Err(at(element, why));
        }
        if target.flag("nil", INSTANCE) {
            let why = || at(element, "it is nil, which only an `Option` can be");
            return shape.is_nullable().then(|| Data::Null.at(element.index)).ok_or_else(why);
        }
        if self.open.len() == MAX_DEPTH {
            return Err(at(element, format!("references are nested over {MAX_DEPTH} deep")));
        }
        let actual = self.actual_type(element, target, shape);
        let actual = actual.as_ref().map(|(local, namespace)| (&**local, *namespace));
        self.open.push(target.index);
        let data = match shape.bare() {
            Shape::Known(_) if actual.is_none() && target.index != element.index => Err(at(
                element,
                "it refers to an element of unknown type; add the member that has it",
            )),
            Shape::Known(known) => self.known(target, known, actual),
            Shape::Record(record) => {
                check_type(element, record, actual).and_then(|()| self.content(target, shape))
            }
            _ => self.content(target, shape),
        };
        self.open.pop();
        Ok(data?.at(target.index))
    }

    /// The type of `target`, where `shape` may not be it.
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

    /// Adds the fields of `members`, from among the children of `parent`. `is_taken` says whether
    /// some member has exactly a child's name.
    pub(crate) fn members(
        &mut self,
        parent: Element<'a>,
        members: &'static [Member],
        is_taken: &dyn Fn(Element<'a>) -> bool,
        fields: &mut Fields<'a>,
    ) -> Result {
        let mut found = vec![None; members.len()];
        // They mostly come in order, so the search begins behind the last one.
        let mut next = 0;
        for child in parent.children() {
            let mut places = (next..members.len()).chain(0..next);
            let Some(place) = places.find(|&it| child.is(members[it].name, members[it].namespace))
            else {
                continue;
            };
            if found[place].replace(child).is_some() {
                return Err(at(child, "the member is there twice"));
            }
            next = place + 1;
        }
        self.count(parent, 0, ABSENT_BYTES * found.iter().filter(|it| it.is_none()).count())?;
        fields.reserve(members.len());
        for (member, child) in members.iter().zip(found) {
            let shape = (member.shape)();
            let value = match child {
                Some(child) => self.member(child, member, shape)?,
                None => check_absence(parent, member, is_taken).map(|()| None)?,
            };
            // Serde takes a missing `Option` for `None` only if it reads the field itself.
            let null = (shape.is_nullable() && !member.has_default).then_some(Data::Null);
            if let Some(value) = value.or_else(|| Some(null?.at(parent.index))) {
                fields.push((Data::text(member.field).at(value.element), value));
            }
        }
        Ok(())
    }

    /// `None` leaves the field to its default.
    fn member(
        &mut self,
        element: Element<'a>,
        member: &Member,
        shape: &'static Shape,
    ) -> Result<Option<Value<'a>>> {
        let target = self.follow(element)?;
        if member.is_weak && shape.is_nullable() && self.open.contains(&target.index) {
            return Ok(Some(Data::Null.at(element.index)));
        }
        if member.has_default && !shape.is_nullable() && target.flag("nil", INSTANCE) {
            return Ok(None);
        }
        self.value(element, shape).map(Some)
    }

    fn follow(&mut self, element: Element<'a>) -> Result<Element<'a>> {
        let Some(id) = element.attribute("Ref", SERIALIZATION) else { return Ok(element) };
        let part = self.open.first().copied().unwrap_or(element.index);
        if self.targets.as_ref().is_none_or(|(other, _)| *other != part) {
            self.targets = Some((part, targets(self.document.element(part))?));
        }
        let target = self.targets.as_ref().and_then(|(_, targets)| targets.get(id).copied());
        self.count(element, 0, id.len())?;
        target.ok_or_else(|| at(element, format!("no element has the id {}", quoted(id))))
    }

    fn count(&mut self, element: Element<'_>, elements: usize, text: usize) -> Result {
        (self.elements, self.text) = (self.elements + elements, self.text + text);
        if self.elements > MAX_NODES || self.text > 2 * MAX_TEXT {
            return Err(at(
                element,
                "with references and defaults filled in, the message is too large",
            ));
        }
        Ok(())
    }

    fn text(&mut self, element: Element<'a>) -> Result<Text<'a>> {
        let text =
            element.text().ok_or_else(|| at(element, "it has elements, where text is due"))?;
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
            return Err(at(element, "it has text, where elements are due"));
        }
        self.count(element, element.children().count(), 0)?;
        Ok(element.children())
    }

    fn two(&mut self, parent: Element<'a>, names: [&str; 2]) -> Result<[Element<'a>; 2]> {
        self.children(parent).map(drop)?;
        let [first, second] = names.map(|name| {
            let mut named = parent.children().filter(|child| child.name() == name);
            let child = named.next().ok_or_else(|| at(parent, format!("`{name}` is missing")))?;
            named.next().map_or(Ok(child), |again| Err(at(again, "the member is there twice")))
        });
        Ok([first?, second?])
    }

    /// A collection's items may have any name, since nothing else is in there.
    fn content(&mut self, element: Element<'a>, shape: &'static Shape) -> Result<Data<'a>> {
        let here = |why| at(element, why);
        Ok(match shape.bare() {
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
                let [utc, minutes] = self.two(element, ["DateTime", "OffsetMinutes"])?;
                let time = simple::join_offset(self.text(utc)?, self.text(minutes)?);
                time.ok_or_else(|| at(element, "it is not a valid DateTimeOffset"))?
            }
            Shape::List(item) => {
                let items = self.children(element)?.map(|child| self.value(child, item));
                Data::List(items.collect::<Result<_>>()?)
            }
            Shape::Dictionary(key, value) => {
                let entries = self.children(element)?.map(|entry| {
                    let [first, second] = self.two(entry, shape.halves())?;
                    Ok((self.value(first, key)?, self.value(second, value)?))
                });
                Data::Map(entries.collect::<Result<_>>()?)
            }
            Shape::Pair(key, value) => {
                let [first, second] = self.two(element, ["key", "value"])?;
                Data::List(vec![self.value(first, key)?, self.value(second, value)?])
            }
            Shape::Record(record) => {
                self.children(element).map(drop)?;
                Data::Map(self.fields(element, record, record)?)
            }
            Shape::Known(_) | Shape::Nullable(_) | Shape::Renamed(_) => {
                return Err(at(element, "a known type cannot be an enum of known types"));
            }
        })
    }

    /// The fields of `record`, which is `whole` or a base of it.
    fn fields(
        &mut self,
        element: Element<'a>,
        record: &'static Record,
        whole: &'static Record,
    ) -> Result<Fields<'a>> {
        let mut fields = Vec::new();
        if let Some(base) = &record.base {
            let inherited = self.fields(element, base.record()?, whole)?;
            fields = match base.field {
                Some(field) => entry(field, Data::Map(inherited), element),
                None => inherited,
            };
        }
        let is_taken = |child: Element<'_>| whole.has_member(child.name(), child.namespace());
        self.members(element, record.members, &is_taken, &mut fields)?;
        Ok(fields)
    }

    fn known(
        &mut self,
        element: Element<'a>,
        known: &'static Known,
        actual: Option<(&str, &str)>,
    ) -> Result<Data<'a>> {
        let declared = known.name();
        let written = actual.unwrap_or((&declared.local, declared.namespace));
        let Some(&(variant, shape)) = known.variants.iter().find(|(_, it)| it().name().is(written))
        else {
            let names: Vec<_> =
                known.variants.iter().map(|(_, it)| it().name().to_string()).collect();
            let why = format!("its type {} is not one of: {}", shown(written), names.join(", "));
            return Err(at(element, why));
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
            return Err(at(element, format!("another element has the id {} too", quoted(id))));
        }
    }
    Ok(targets)
}

fn entry<'a>(key: &'static str, data: Data<'a>, element: Element<'_>) -> Fields<'a> {
    vec![(Data::text(key).at(element.index), data.at(element.index))]
}

fn shown((local, namespace): (&str, &str)) -> String {
    format!("{} in {}", quoted(local), quoted(namespace))
}

/// Reading a subclass as its base would drop the rest of it.
fn check_type(element: Element<'_>, record: &Record, actual: Option<(&str, &str)>) -> Result {
    let Some(written) = actual else { return Ok(()) };
    let name = record.name.resolve();
    let why = || {
        format!("its type is {}, and not {name}; take an enum of the known types", shown(written))
    };
    if name.is(written) { Ok(()) } else { Err(at(element, why())) }
}

fn check_absence<'a>(
    parent: Element<'a>,
    member: &Member,
    is_taken: &dyn Fn(Element<'a>) -> bool,
) -> Result {
    let name = Name::new(member.name, member.namespace);
    let is_near = |child: &Element<'a>| child.name().eq_ignore_ascii_case(member.name);
    match parent.children().filter(is_near).find(|&child| !is_taken(child)) {
        Some(near) => {
            let written = shown((near.name(), near.namespace()));
            Err(at(near, format!("the message has {written}, where the contract has {name}")))
        }
        None if member.has_default || (member.shape)().is_nullable() => Ok(()),
        None => Err(at(parent, format!("`{}` is missing, and has no default", member.name))),
    }
}
