//! A type as .NET sees it. The macros write these, and they are not public API.

#![allow(missing_docs)]

/// A type that has a counterpart in .NET, so that it can be a parameter of a WCF contract.
///
/// [Derive](macro@crate::DataContract) it beside `Serialize` and `Deserialize`, and never implement it
/// by hand. These have it already:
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
pub type Lazy = fn() -> &'static Shape;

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
    Record(Record),
    Enum(Enum),
    Flags(Flags),
    Known(Known),
    Renamed(Renamed),
}

/// What is written as text. Types that .NET takes for one are apart if their serde forms are.
#[derive(Clone, Copy, Debug)]
pub enum Simple {
    Bool,
    /// With its name in XML Schema.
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
pub struct Record {
    pub name: TypeName,
    pub is_value_type: bool,
    pub base: Option<Base>,
    /// In the order in which they are written.
    pub members: &'static [Member],
}

#[derive(Debug)]
pub struct Base {
    /// `None` if serde flattens it.
    pub field: Option<&'static str>,
    pub shape: Lazy,
}

#[derive(Debug)]
pub struct Member {
    /// Its name in serde.
    pub field: &'static str,
    pub name: &'static str,
    pub namespace: &'static str,
    pub shape: Lazy,
    pub has_default: bool,
    pub is_weak: bool,
    pub must_understand: bool,
}

#[derive(Debug)]
pub struct Enum {
    pub name: TypeName,
    /// Each one's name in serde, and in .NET.
    pub values: &'static [(&'static str, &'static str)],
    /// The variant for every other value.
    pub other: Option<&'static str>,
}

#[derive(Debug)]
pub struct Flags {
    pub name: TypeName,
    /// The name of each, and whether it has no bit.
    pub all: fn() -> Vec<(&'static str, bool)>,
    pub renamed: &'static [(&'static str, &'static str)],
}

pub fn flags_of<T: bitflags::Flags>() -> Vec<(&'static str, bool)> {
    let named = T::FLAGS.iter().filter(|flag| flag.is_named());
    named.map(|flag| (flag.name(), flag.value().is_empty())).collect()
}

/// The types that may stand where one is declared.
#[derive(Debug)]
pub struct Known {
    /// `None` for `object`.
    pub declared: Option<Lazy>,
    /// The field in which serde names the variant, if it is internally tagged.
    pub tag: Option<&'static str>,
    pub variants: &'static [(&'static str, Lazy)],
}

/// Another type's content under a name of its own, as with `[CollectionDataContract]`.
#[derive(Debug)]
pub struct Renamed {
    pub name: TypeName,
    pub inner: Lazy,
    pub item: Option<&'static str>,
    pub key: Option<&'static str>,
    pub value: Option<&'static str>,
}

impl Shape {
    pub(crate) fn is_nullable(&self) -> bool {
        matches!(self, Self::Nullable(_))
    }

    /// What it is when it is not null, whatever its name.
    pub(crate) fn bare(&'static self) -> &'static Self {
        match self {
            Self::Nullable(inner) => inner.bare(),
            Self::Renamed(renamed) => (renamed.inner)().bare(),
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

    /// The names of the two halves of a dictionary's entry.
    pub(crate) fn halves(&self) -> [&'static str; 2] {
        let (key, value) = self.renamed().map_or((None, None), |it| (it.key, it.value));
        [key.unwrap_or("Key"), value.unwrap_or("Value")]
    }
}

impl Base {
    pub(crate) fn record(&self) -> Result<&'static Record, &'static str> {
        match (self.shape)() {
            Shape::Record(record) => Ok(record),
            _ => Err("the field that is marked `#[wcf(base)]` must be a struct"),
        }
    }
}

impl Record {
    /// Whether it or a base has a member of exactly this name.
    pub(crate) fn has_member(&self, name: &str, namespace: &str) -> bool {
        let base = || self.base.as_ref().and_then(|base| base.record().ok());
        self.members.iter().any(|member| (member.name, member.namespace) == (name, namespace))
            || base().is_some_and(|base| base.has_member(name, namespace))
    }
}
