//! Generates the XML Schema of data contracts, in the forms that .NET's importer recognizes.

use std::collections::{BTreeMap, BTreeSet};

use super::tree::{Node, node};
use crate::data::{
    name::{Name, SCHEMA, SERIALIZATION},
    shape::{Class, Member, Shape, Simple},
};

const GUID: &str = r"[\da-fA-F]{8}-[\da-fA-F]{4}-[\da-fA-F]{4}-[\da-fA-F]{4}-[\da-fA-F]{12}";

#[derive(Default)]
pub(super) struct Schemas {
    /// The namespaces in use. The prefix of each is `n` followed by its index.
    namespaces: Vec<&'static str>,
    by_namespace: BTreeMap<&'static str, Schema>,
    /// An element that two messages define differently.
    pub(super) conflict: Option<Name>,
}

#[derive(Default)]
struct Schema {
    imports: BTreeSet<&'static str>,
    /// The names of the types that are defined, and of the elements together with their XML.
    types: BTreeSet<String>,
    elements: BTreeMap<String, String>,
    definitions: Vec<Node>,
}

impl Schemas {
    fn schema(&mut self, namespace: &'static str) -> &mut Schema {
        self.by_namespace.entry(namespace).or_default()
    }

    /// Returns the name with its namespace's prefix.
    fn qualify(&mut self, Name { local, namespace }: &Name) -> String {
        match *namespace {
            "" => local.to_string(),
            SCHEMA => format!("xs:{local}"),
            _ => {
                let index = self.namespaces.iter().position(|it| it == namespace);
                let index = index.unwrap_or(self.namespaces.len());
                self.namespaces.extend((index == self.namespaces.len()).then_some(*namespace));
                format!("n{index}:{local}")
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
            Some(other) if other != xml => self.conflict = Some(name.clone()),
            Some(_) => {}
        }
        self.qualify(name)
    }

    /// Defines an element that holds members, and returns its name.
    pub(super) fn wrapper(&mut self, name: &Name, members: &[Member]) -> String {
        let content = node("xs:complexType").with(self.sequence(name.namespace, members));
        self.add(name, node("xs:element").named(&*name.local).with(content))
    }

    fn sequence(&mut self, from_namespace: &'static str, members: &[Member]) -> Node {
        let element = |member: &Member| {
            let shape = (member.shape)();
            let element = if member.namespace == from_namespace {
                self.typed(member.name, from_namespace, shape)
            } else {
                self.schema(from_namespace).imports.insert(member.namespace);
                node("xs:element")
                    .set("ref", self.element(&Name::new(member.name, member.namespace), shape))
            };
            element.set_if(shape.is_nullable() || member.has_default, "minOccurs", "0")
        };
        node("xs:sequence").with_all(members.iter().map(element))
    }

    fn typed(&mut self, name: &str, from_namespace: &'static str, shape: &'static Shape) -> Node {
        let element =
            node("xs:element").named(name).set("type", self.type_of(from_namespace, shape));
        // .NET's importer expects `nillable` on every class, although our reader may reject a nil
        // there.
        element.set_if(!shape.is_value_type(), "nillable", "true")
    }

    /// Defines a type if that is needed, and returns its name for use in the schema of
    /// `from_namespace`.
    fn type_of(&mut self, from_namespace: &'static str, shape: &'static Shape) -> String {
        match shape {
            Shape::Nullable(inner) => return self.type_of(from_namespace, inner),
            Shape::KnownTypes(known) => {
                let name = known
                    .declared
                    .map_or("xs:anyType".into(), |it| self.type_of(from_namespace, it()));
                known
                    .variants
                    .iter()
                    .for_each(|(_, variant)| _ = self.type_of(from_namespace, variant()));
                return name;
            }
            _ => {}
        }
        let name = shape.name();
        if name.namespace != SCHEMA {
            self.schema(from_namespace).imports.insert(name.namespace);
            if self.schema(name.namespace).types.insert(name.local.to_string()) {
                let definition = self.define(name.namespace, shape).named(&*name.local);
                self.schema(name.namespace).definitions.push(definition);
            }
        }
        self.qualify(&name)
    }

    fn define(&mut self, target_namespace: &'static str, shape: &'static Shape) -> Node {
        let simple = |content| node("xs:simpleType").with(content);
        let complex =
            |parts: Vec<Node>| node("xs:complexType").with(node("xs:sequence").with_all(parts));
        let based_on = |base: String| node("xs:restriction").set("base", base);
        let one_of = |names: Vec<String>| {
            let values = names.into_iter().map(|it| node("xs:enumeration").set("value", it));
            simple(based_on("xs:string".into()).with_all(values))
        };
        let repeated = |element: Node| element.set("minOccurs", "0").set("maxOccurs", "unbounded");
        match shape.underlying() {
            Shape::Simple(Simple::Char) => simple(based_on("xs:int".into())),
            Shape::Simple(Simple::TimeSpan | Simple::Duration) => {
                simple(based_on("xs:duration".into()))
            }
            Shape::Simple(Simple::Guid) => {
                simple(based_on("xs:string".into()).with(node("xs:pattern").set("value", GUID)))
            }
            Shape::Enum(values) => one_of(values.values.iter().map(|it| it.1.into()).collect()),
            Shape::Flags(flags) => {
                let names = (flags.all)().into_iter().map(|(flag, _)| flags.dotnet_name(flag));
                simple(node("xs:list").with(one_of(names.collect())))
            }
            Shape::DateTimeOffset => {
                let parts = [("DateTime", "xs:dateTime"), ("OffsetMinutes", "xs:short")];
                complex(
                    parts.map(|(name, it)| node("xs:element").named(name).set("type", it)).into(),
                )
            }
            Shape::List(item) => {
                complex(vec![repeated(self.typed(&shape.item().local, target_namespace, item))])
            }
            Shape::Pair(key, value) => complex(vec![
                self.typed("key", target_namespace, key),
                self.typed("value", target_namespace, value),
            ]),
            Shape::Dictionary(key, value) => {
                let [key_name, value_name] = shape.entry_names();
                let entry_elements = vec![
                    self.typed(key_name, target_namespace, key),
                    self.typed(value_name, target_namespace, value),
                ];
                let entry =
                    node("xs:element").named(shape.item().local).with(complex(entry_elements));
                let marker = node("IsDictionary").set("xmlns", SERIALIZATION).with_text("true");
                node("xs:complexType")
                    .with(node("xs:annotation").with(node("xs:appinfo").with(marker)))
                    .with(node("xs:sequence").with(repeated(entry)))
            }
            Shape::Class(class) => self.class(target_namespace, class),
            other => simple(based_on(self.type_of(target_namespace, other))),
        }
    }

    fn class(&mut self, target_namespace: &'static str, class: &Class) -> Node {
        let members = self.sequence(target_namespace, class.members);
        node("xs:complexType").with(match &class.base {
            None => members,
            Some(base) => {
                let extension = node("xs:extension")
                    .set("base", self.type_of(target_namespace, (base.shape)()));
                node("xs:complexContent").with(extension.with(members))
            }
        })
    }

    /// Declares every prefix on `node`.
    pub(super) fn declare(&self, node: Node) -> Node {
        let prefixes = self.namespaces.iter().enumerate();
        prefixes.fold(node.set("xmlns:xs", SCHEMA), |it, (index, uri)| {
            it.set(format!("xmlns:n{index}"), *uri)
        })
    }

    /// Returns the schemas. Each repeats the prefix declarations, since tools extract a schema from
    /// its WSDL.
    pub(super) fn take(&mut self) -> Vec<Node> {
        let all = std::mem::take(&mut self.by_namespace);
        let schema = |(target_namespace, schema): (&str, Schema)| {
            let imports = schema.imports.into_iter().filter(|it| *it != target_namespace);
            (self.declare(node("xs:schema")).set("elementFormDefault", "qualified"))
                .set_if(!target_namespace.is_empty(), "targetNamespace", target_namespace)
                .with_all(
                    imports.map(|it| node("xs:import").set_if(!it.is_empty(), "namespace", it)),
                )
                .with_all(schema.definitions)
        };
        all.into_iter().map(schema).collect()
    }
}
