//! A message's id.

use std::{borrow::Cow, sync::OnceLock};

#[derive(Default)]
pub(crate) enum Id {
    #[default]
    None,
    Given(Cow<'static, str>),
    /// A UUIDv7 that is generated when it is first read, because most handlers never read it.
    New(OnceLock<Box<str>>),
}

impl Id {
    pub(crate) fn get(&self) -> Option<&str> {
        match self {
            Self::None => None,
            Self::Given(id) => Some(id),
            Self::New(id) => Some(id.get_or_init(|| {
                let mut buffer = uuid::Uuid::encode_buffer();
                Box::from(&*uuid::Uuid::now_v7().hyphenated().encode_lower(&mut buffer))
            })),
        }
    }

    pub(crate) fn len(&self) -> usize {
        match self {
            Self::None => 0,
            Self::Given(id) => id.len(),
            Self::New(_) => uuid::fmt::Hyphenated::LENGTH,
        }
    }
}

/// A clone must have the same id, so cloning generates the UUID if nothing has read it yet.
impl Clone for Id {
    fn clone(&self) -> Self {
        match self {
            Self::Given(id) => Self::Given(id.clone()),
            other => other.get().map_or(Self::None, |id| Self::Given(id.to_owned().into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_of_an_id_that_nobody_has_read_is_the_same_id() {
        let id = Id::New(OnceLock::new());
        let (length, copy) = (id.len(), id.clone());
        assert_eq!((copy.get(), copy.len()), (id.get(), length));
    }
}
