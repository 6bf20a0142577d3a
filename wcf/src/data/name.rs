//! The names that .NET gives types. They appear in `i:type`, and as the names of a collection's
//! items.

use std::{borrow::Cow, fmt};

use base64::{Engine, prelude::BASE64_STANDARD};
use md5::{Digest, Md5};

use super::shape::{KnownTypes, Shape, Simple, TypeName};

pub(crate) const SCHEMA: &str = "http://www.w3.org/2001/XMLSchema";
pub(crate) const SERIALIZATION: &str = "http://schemas.microsoft.com/2003/10/Serialization/";
const ARRAYS: &str = "http://schemas.microsoft.com/2003/10/Serialization/Arrays";
pub(super) const SYSTEM: &str = "http://schemas.datacontract.org/2004/07/System";
pub(super) const COLLECTIONS: &str =
    "http://schemas.datacontract.org/2004/07/System.Collections.Generic";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Name {
    pub(crate) local: Cow<'static, str>,
    pub(crate) namespace: &'static str,
}

impl Name {
    pub(crate) fn new(local: impl Into<Cow<'static, str>>, namespace: &'static str) -> Self {
        Self { local: local.into(), namespace }
    }

    pub(super) fn is(&self, (local, namespace): (&str, &str)) -> bool {
        self.local == local && self.namespace == namespace
    }

    fn is_built_in(&self) -> bool {
        matches!(self.namespace, SCHEMA | SERIALIZATION)
    }

    fn generic(pattern: &'static str, namespace: &'static str, arguments: &[&Shape]) -> Self {
        if arguments.is_empty() {
            return Self::new(pattern, namespace);
        }
        let arguments: Vec<_> = arguments.iter().map(|argument| argument.name()).collect();
        let mut local = pattern.replace("{#}", &hash(&arguments));
        for (index, argument) in arguments.iter().enumerate() {
            local = local.replace(&format!("{{{index}}}"), &argument.local);
        }
        Self::new(local, namespace)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` in {:?}", self.local, self.namespace)
    }
}

/// The suffix with which .NET tells apart generic types whose arguments differ only in their
/// namespaces.
fn hash(arguments: &[Name]) -> String {
    if arguments.iter().all(Name::is_built_in) {
        return String::new();
    }
    let mut text = format!(" {}", arguments.len());
    text.extend(arguments.iter().flat_map(|argument| [" ", argument.namespace]));
    BASE64_STANDARD.encode(&Md5::digest(text)[..6]).replace('/', "_S").replace('+', "_P")
}

impl TypeName {
    pub(super) fn resolve(&self) -> Name {
        Name::generic(self.pattern, self.namespace, self.arguments)
    }
}

impl KnownTypes {
    pub(super) fn name(&self) -> Name {
        self.declared.map_or(Name::new("anyType", SCHEMA), |declared| declared().name())
    }
}

impl Simple {
    pub(super) fn name(self) -> Name {
        let (local, namespace) = match self {
            Self::Bool => ("boolean", SCHEMA),
            Self::Integer(name) => (name, SCHEMA),
            Self::Byte => ("unsignedByte", SCHEMA),
            Self::Float => ("float", SCHEMA),
            Self::Double => ("double", SCHEMA),
            Self::Decimal => ("decimal", SCHEMA),
            Self::String => ("string", SCHEMA),
            Self::Bytes => ("base64Binary", SCHEMA),
            Self::UtcTime | Self::NaiveTime | Self::SystemTime => ("dateTime", SCHEMA),
            Self::Char => ("char", SERIALIZATION),
            Self::Guid => ("guid", SERIALIZATION),
            Self::TimeSpan | Self::Duration => ("duration", SERIALIZATION),
        };
        Name::new(local, namespace)
    }
}

impl Shape {
    pub(crate) fn name(&self) -> Name {
        match self {
            Self::Simple(simple) => simple.name(),
            Self::List(Self::Simple(Simple::Byte)) => Simple::Bytes.name(),
            Self::DateTimeOffset => Name::new("DateTimeOffset", SYSTEM),
            Self::Nullable(inner) if inner.is_value_type() => {
                Name::generic("NullableOf{0}{#}", SYSTEM, &[inner])
            }
            Self::Nullable(inner) => inner.name(),
            Self::List(item) => {
                Name::new(format!("ArrayOf{}", item.name().local), self.item().namespace)
            }
            Self::Dictionary(..) => Name::new(format!("ArrayOf{}", self.item().local), ARRAYS),
            Self::Pair(key, value) => {
                Name::generic("KeyValuePairOf{0}{1}{#}", COLLECTIONS, &[key, value])
            }
            Self::Class(class) => class.name.resolve(),
            Self::Enum(values) => values.name.resolve(),
            Self::Flags(flags) => flags.name.resolve(),
            Self::KnownTypes(known) => known.name(),
            Self::Renamed(renamed) => renamed.name.resolve(),
        }
    }

    /// The element name of a collection's items. For any other type, this is the type's own name.
    pub(crate) fn item(&self) -> Name {
        match self {
            Self::Nullable(inner) => inner.item(),
            Self::List(item) => {
                let name = item.name();
                let namespace = if name.is_built_in() { ARRAYS } else { name.namespace };
                let local =
                    if let Self::Nullable(inner) = item { inner.name() } else { name }.local;
                Name { local, namespace }
            }
            Self::Dictionary(key, value) => {
                Name::generic("KeyValueOf{0}{1}{#}", ARRAYS, &[key, value])
            }
            Self::Renamed(renamed) => Name {
                local: renamed.item.map_or_else(|| (renamed.inner)().item().local, Cow::from),
                namespace: renamed.name.namespace,
            },
            _ => self.name(),
        }
    }

    /// Whether this is a value type in C#, which needs `Nullable` in order to be null.
    pub(crate) fn is_value_type(&self) -> bool {
        match self {
            Self::Simple(simple) => !matches!(simple, Simple::String | Simple::Bytes),
            Self::DateTimeOffset | Self::Pair(..) | Self::Enum(_) | Self::Flags(_) => true,
            Self::Class(class) => class.is_value_type,
            Self::Renamed(renamed) => (renamed.inner)().is_value_type(),
            Self::Nullable(_) | Self::List(_) | Self::Dictionary(..) | Self::KnownTypes(_) => false,
        }
    }
}
