//! Describes a type as .NET sees it. The macros generate these descriptions, which are not public
//! API.

#![allow(missing_docs)]

/// A type that has a counterpart in .NET, so that it can be a parameter of a WCF contract.
///
/// [Derive](macro@crate::DataContract) this trait beside `Serialize` and `Deserialize`, and never
/// implement it by hand. These types implement it already:
///
/// | Rust | C# |
/// |---|---|
/// | `bool`, `char`, integers up to 64 bits, `f32`, `f64`, `String` | the same |
/// | `Option<T>` | `null`, or `Nullable<T>` |
/// | `Vec<u8>`, `Bytes` | `byte[]` |
/// | `Vec<T>`, `VecDeque<T>`, arrays, boxed slices and sets | arrays, `List<T>` and other collections |
/// | `HashMap<K, V>`, `BTreeMap<K, V>` | `Dictionary<K, V>` |
/// | `(K, V)` | `KeyValuePair<K, V>` |
/// | `uuid::Uuid` | `Guid` |
/// | `rust_decimal::Decimal` | `decimal` |
/// | `chrono::DateTime<Utc>`, `chrono::NaiveDateTime`, `SystemTime` | `DateTime` |
/// | `chrono::DateTime<FixedOffset>` | `DateTimeOffset` |
/// | `chrono::TimeDelta`, `Duration` | `TimeSpan` |
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no counterpart in .NET",
    label = "it needs `DataContract`",
    note = "derive `wirecall::wcf::DataContract`, or name a type with the same serde form in \
            `#[wcf(as = TYPE)]`"
)]
pub trait DataContract {
    #[doc(hidden)]
    const SHAPE: &'static Shape;
}

/// A shape that is looked up when it is needed, since a type can contain itself.
pub type LazyShape = fn() -> &'static Shape;

pub fn shape_of<T: DataContract + ?Sized>() -> &'static Shape {
    T::SHAPE
}

#[derive(Debug)]
pub enum Shape {
    Simple(Simple),
    DateTimeOffset,
    Nullable(&'static Shape),
    List(&'static Shape),
    Dictionary(&'static Shape, &'static Shape),
    Pair(&'static Shape, &'static Shape),
    Class(Class),
    Enum(Enum),
    Flags(Flags),
    KnownTypes(KnownTypes),
    Renamed(Renamed),
}

/// A type that is written as text. Rust types that map to one .NET type are separate variants if
/// their serde forms differ.
#[derive(Clone, Copy, Debug)]
pub enum Simple {
    Bool,
    /// An integer type, with its name in XML Schema.
    Integer(&'static str),
    Byte,
    Float,
    Double,
    Decimal,
    Char,
    String,
    Bytes,
    Guid,
    UtcTime,
    NaiveTime,
    SystemTime,
    TimeSpan,
    Duration,
}

#[derive(Debug)]
pub struct TypeName {
    /// `{0}` stands for the first argument's name, and `{#}` for the hash of their namespaces.
    pub pattern: &'static str,
    pub namespace: &'static str,
    pub arguments: &'static [&'static Shape],
}

#[derive(Debug)]
pub struct Class {
    pub name: TypeName,
    pub is_value_type: bool,
    pub base: Option<Base>,
    /// The members, in the order in which they are written.
    pub members: &'static [Member],
}

#[derive(Debug)]
pub struct Base {
    /// The serde name of the field that holds the base class, or `None` if serde flattens it.
    pub field: Option<&'static str>,
    pub shape: LazyShape,
}

#[derive(Debug)]
pub struct Member {
    /// The member's name in serde.
    pub field: &'static str,
    pub name: &'static str,
    pub namespace: &'static str,
    pub shape: LazyShape,
    pub has_default: bool,
    pub is_weak: bool,
    pub must_understand: bool,
}

#[derive(Debug)]
pub struct Enum {
    pub name: TypeName,
    /// Each variant's name in serde, and its name in .NET.
    pub values: &'static [(&'static str, &'static str)],
    /// The variant that any unknown value is read as.
    pub other: Option<&'static str>,
}

#[derive(Debug)]
pub struct Flags {
    pub name: TypeName,
    /// Returns each flag's name, and whether its value is zero.
    pub all: fn() -> Vec<(&'static str, bool)>,
    pub renamed: &'static [(&'static str, &'static str)],
}

pub fn flags_of<T: bitflags::Flags>() -> Vec<(&'static str, bool)> {
    let named = T::FLAGS.iter().filter(|flag| flag.is_named());
    named.map(|flag| (flag.name(), flag.value().is_empty())).collect()
}

/// The known types that may appear in place of a declared type, as with `[KnownType]`.
#[derive(Debug)]
pub struct KnownTypes {
    /// The declared type, or `None` for `object`.
    pub declared: Option<LazyShape>,
    /// The field in which serde names the variant, if the enum is internally tagged.
    pub tag: Option<&'static str>,
    pub variants: &'static [(&'static str, LazyShape)],
}

/// Another type's content under a name of its own, as with `[CollectionDataContract]`.
#[derive(Debug)]
pub struct Renamed {
    pub name: TypeName,
    pub inner: LazyShape,
    pub item: Option<&'static str>,
    pub key: Option<&'static str>,
    pub value: Option<&'static str>,
}

impl Shape {
    pub(crate) fn is_nullable(&self) -> bool {
        matches!(self, Self::Nullable(_))
    }

    /// The shape of the content, without any `Nullable` or `Renamed` around it.
    pub(crate) fn underlying(&'static self) -> &'static Self {
        match self {
            Self::Nullable(inner) => inner.underlying(),
            Self::Renamed(renamed) => (renamed.inner)().underlying(),
            Self::List(Self::Simple(Simple::Byte)) => &Self::Simple(Simple::Bytes),
            _ => self,
        }
    }

    pub(crate) fn renamed(&self) -> Option<&Renamed> {
        match self {
            Self::Nullable(inner) => inner.renamed(),
            Self::Renamed(renamed) => Some(renamed),
            _ => None,
        }
    }

    /// The element names of the key and the value in a dictionary's entry.
    pub(crate) fn entry_names(&self) -> [&'static str; 2] {
        let (key, value) = self.renamed().map_or((None, None), |it| (it.key, it.value));
        [key.unwrap_or("Key"), value.unwrap_or("Value")]
    }
}

impl Base {
    pub(crate) fn class(&self) -> Result<&'static Class, &'static str> {
        match (self.shape)() {
            Shape::Class(class) => Ok(class),
            _ => Err("the field that is marked `#[wcf(base)]` must be a struct"),
        }
    }
}

impl Class {
    /// Whether this class or a base class has a member of exactly this name.
    pub(crate) fn has_member(&self, name: &str, namespace: &str) -> bool {
        let base = || self.base.as_ref().and_then(|base| base.class().ok());
        self.members.iter().any(|member| (member.name, member.namespace) == (name, namespace))
            || base().is_some_and(|base| base.has_member(name, namespace))
    }
}
