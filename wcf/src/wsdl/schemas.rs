//! The XML Schema of data contracts, in the forms that .NET's importer knows.

use std::collections::{BTreeMap, BTreeSet};

use super::tree::{Node, node};
use crate::data::{
    name::{Name, SCHEMA, SERIALIZATION},
    shape::{Member, Record, Shape, Simple},
};

const GUID: &str = r"[\da-fA-F]{8}-[\da-fA-F]{4}-[\da-fA-F]{4}-[\da-fA-F]{4}-[\da-fA-F]{12}";

#[derive(Default)]
pub(super) struct Schemas {
    /// The prefix of each is `n` and its place.
    namespaces: Vec<&'static str>,
    by_namespace: BTreeMap<&'static str, Schema>,
    /// An element that two messages want in different forms.
    pub(super) clash: Option<Name>,
}

#[derive(Default)]
struct Schema {
    imports: BTreeSet<&'static str>,
    /// The names of its types and of its elements with their XML.
    types: BTreeSet<String>,
    elements: BTreeMap<String, String>,
    definitions: Vec<Node>,
}

impl Schemas {
    fn schema(&mut self, namespace: &'static str) -> &mut Schema {
        self.by_namespace.entry(namespace).or_default()
    }

    /// The name with its prefix.
    fn qualify(&mut self, Name { local, namespace }: &Name) -> String {
        match *namespace {
            "" => local.to_string(),
            SCHEMA => format!("xs:{local}"),
            _ => {
                let place = self.namespaces.iter().position(|it| it == namespace);
                let place = place.unwrap_or(self.namespaces.len());
                self.namespaces.extend((place == self.namespaces.len()).then_some(*namespace));
                format!("n{place}:{local}")
            }
        }
    }

    /// Defines an element that holds a value, and returns its name.
    pub(super) fn element(&mut self, name: &Name, shape: &'static Shape) -> String {
        let element = self.typed(&name.local, name.namespace, shape);
        self.add(name, element)
    }

    fn add(&mut self, name: &Name, element: Node) -> String {
        let (schema, xml) = (self.schema(name.namespace), element.to_xml());
        match schema.elements.insert(name.local.to_string(), xml.clone()) {
            None => schema.definitions.push(element),
            Some(other) if other != xml => self.clash = Some(name.clone()),
            Some(_) => {}
        }
        self.qualify(name)
    }

    /// Defines an element that holds members, and returns its name.
    pub(super) fn wrapper(&mut self, name: &Name, members: &[Member]) -> String {
        let content = node("xs:complexType").with(self.sequence(name.namespace, members));
        self.add(name, node("xs:element").named(&*name.local).with(content))
    }

    fn sequence(&mut self, user: &'static str, members: &[Member]) -> Node {
        let element = |member: &Member| {
            let shape = (member.shape)();
            let element = if member.namespace == user {
                self.typed(member.name, user, shape)
            } else {
                self.schema(user).imports.insert(member.namespace);
                node("xs:element")
                    .set("ref", self.element(&Name::new(member.name, member.namespace), shape))
            };
            element.set_if(shape.is_nullable() || member.has_default, "minOccurs", "0")
        };
        node("xs:sequence").with_all(members.iter().map(element))
    }

    fn typed(&mut self, name: &str, user: &'static str, shape: &'static Shape) -> Node {
        let element = node("xs:element").named(name).set("type", self.type_of(user, shape));
        // .NET's importer wants it of every class, though we may refuse a nil there.
        element.set_if(!shape.is_value_type(), "nillable", "true")
    }

    /// Defines a type if that is needed, and returns its name for the schema of `user`.
    fn type_of(&mut self, user: &'static str, shape: &'static Shape) -> String {
        match shape {
            Shape::Nullable(inner) => return self.type_of(user, inner),
            Shape::Known(known) => {
                let name =
                    known.declared.map_or("xs:anyType".into(), |it| self.type_of(user, it()));
                known.variants.iter().for_each(|(_, variant)| _ = self.type_of(user, variant()));
                return name;
            }
            _ => {}
        }
        let name = shape.name();
        if name.namespace != SCHEMA {
            self.schema(user).imports.insert(name.namespace);
            if self.schema(name.namespace).types.insert(name.local.to_string()) {
                let definition = self.define(name.namespace, shape).named(&*name.local);
                self.schema(name.namespace).definitions.push(definition);
            }
        }
        self.qualify(&name)
    }

    fn define(&mut self, own: &'static str, shape: &'static Shape) -> Node {
        let simple = |content| node("xs:simpleType").with(content);
        let complex =
            |parts: Vec<Node>| node("xs:complexType").with(node("xs:sequence").with_all(parts));
        let based_on = |base: String| node("xs:restriction").set("base", base);
        let one_of = |names: Vec<String>| {
            let values = names.into_iter().map(|it| node("xs:enumeration").set("value", it));
            simple(based_on("xs:string".into()).with_all(values))
        };
        let repeated = |element: Node| element.set("minOccurs", "0").set("maxOccurs", "unbounded");
        match shape.bare() {
            Shape::Simple(Simple::Char) => simple(based_on("xs:int".into())),
            Shape::Simple(Simple::TimeSpan | Simple::Duration) => {
                simple(based_on("xs:duration".into()))
            }
            Shape::Simple(Simple::Guid) => {
                simple(based_on("xs:string".into()).with(node("xs:pattern").set("value", GUID)))
            }
            Shape::Enum(values) => one_of(values.values.iter().map(|it| it.1.into()).collect()),
            Shape::Flags(flags) => {
                let names = (flags.all)().into_iter().map(|(flag, _)| flags.spell(flag));
                simple(node("xs:list").with(one_of(names.collect())))
            }
            Shape::DateTimeOffset => {
                let parts = [("DateTime", "xs:dateTime"), ("OffsetMinutes", "xs:short")];
                complex(
                    parts.map(|(name, it)| node("xs:element").named(name).set("type", it)).into(),
                )
            }
            Shape::List(item) => {
                complex(vec![repeated(self.typed(&shape.item().local, own, item))])
            }
            Shape::Pair(key, value) => {
                complex(vec![self.typed("key", own, key), self.typed("value", own, value)])
            }
            Shape::Dictionary(key, value) => {
                let [key_name, value_name] = shape.halves();
                let halves =
                    vec![self.typed(key_name, own, key), self.typed(value_name, own, value)];
                let entry = node("xs:element").named(shape.item().local).with(complex(halves));
                let mark = node("IsDictionary").set("xmlns", SERIALIZATION).saying("true");
                node("xs:complexType")
                    .with(node("xs:annotation").with(node("xs:appinfo").with(mark)))
                    .with(node("xs:sequence").with(repeated(entry)))
            }
            Shape::Record(record) => self.record(own, record),
            other => simple(based_on(self.type_of(own, other))),
        }
    }

    fn record(&mut self, own: &'static str, record: &Record) -> Node {
        let members = self.sequence(own, record.members);
        node("xs:complexType").with(match &record.base {
            None => members,
            Some(base) => {
                let extension = node("xs:extension").set("base", self.type_of(own, (base.shape)()));
                node("xs:complexContent").with(extension.with(members))
            }
        })
    }

    /// Declares every prefix on `node`.
    pub(super) fn declare(&self, node: Node) -> Node {
        let prefixes = self.namespaces.iter().enumerate();
        prefixes.fold(node.set("xmlns:xs", SCHEMA), |it, (place, uri)| {
            it.set(format!("xmlns:n{place}"), *uri)
        })
    }

    /// Each declares the prefixes anew, since tools take them out of their document.
    pub(super) fn take(&mut self) -> Vec<Node> {
        let all = std::mem::take(&mut self.by_namespace);
        let schema = |(own, schema): (&str, Schema)| {
            let imports = schema.imports.into_iter().filter(|it| *it != own);
            (self.declare(node("xs:schema")).set("elementFormDefault", "qualified"))
                .set_if(!own.is_empty(), "targetNamespace", own)
                .with_all(
                    imports.map(|it| node("xs:import").set_if(!it.is_empty(), "namespace", it)),
                )
                .with_all(schema.definitions)
        };
        all.into_iter().map(schema).collect()
    }
}
