//! XML in its text encoding.

mod read;
mod write;

pub(crate) use read::{is_text, read};
pub(crate) use write::Writer;
