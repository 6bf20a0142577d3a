//! The XML of .NET's `DataContractSerializer`.
//!
//! `serde` takes a value apart and puts it together, but knows no namespace, no order, and nothing
//! of a type beyond the value in hand. A type's [`Shape`](shape::Shape) has those.
//!
//! ```text
//! T ── capture ─▶ Value ── write ─▶ XML ── read ─▶ Value ── replay ─▶ T
//! ```

mod capture;
mod choice;
pub(crate) mod name;
mod read;
mod replay;
mod scope;
pub(crate) mod shape;
mod simple;
mod types;
mod value;
mod write;

pub(crate) use capture::capture;
pub(crate) use read::Reader;
pub(crate) use replay::replay;
pub(crate) use value::{Data, Value};
pub(crate) use write::{Quotas, Writer};

use crate::xml::Element;

/// What is wrong with an element, after its path.
pub(crate) fn at(element: Element<'_>, why: impl std::fmt::Display) -> String {
    format!("{}: {why}", element.path())
}
