//! The XML of .NET's `DataContractSerializer`.
//!
//! `serde` converts a Rust value to and from a [`Value`] tree. It knows nothing of namespaces,
//! member order, or any part of a type that the value does not use. The type's
//! [`Shape`](shape::Shape) supplies those.
//!
//! ```text
//! T ── ser ─▶ Value ── write ─▶ XML ── read ─▶ Value ── de ─▶ T
//! ```

mod de;
mod enums;
mod impls;
pub(crate) mod name;
mod read;
mod scope;
mod ser;
pub(crate) mod shape;
mod simple;
mod value;
mod write;

pub(crate) use de::from_value;
pub(crate) use read::Reader;
pub(crate) use ser::to_value;
pub(crate) use value::{Data, Value};
pub(crate) use write::{Quotas, Writer};

use crate::xml::Element;

/// Formats an error about an element, with the element's path in front.
pub(crate) fn error_at(element: Element<'_>, why: impl std::fmt::Display) -> String {
    format!("{}: {why}", element.path())
}
