use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

/// What Kafka knows of a message. A handler finds it with `cx.get::<Record>()`.
///
/// On a retry, the place and the time are still those of the first record.
#[derive(Clone)]
pub struct Record {
    pub(crate) topic: Arc<str>,
    pub(crate) partition: i32,
    pub(crate) offset: i64,
    /// Unix milliseconds.
    pub(crate) timestamp: Option<i64>,
    pub(crate) tombstone: bool,
    /// Whether the key is there, and empty. The message then has none.
    pub(crate) empty_key: bool,
    pub(crate) headers: Headers,
}

impl Record {
    /// The topic.
    pub fn topic(&self) -> &str {
        &self.topic
    }

    /// The partition.
    pub fn partition(&self) -> i32 {
        self.partition
    }

    /// The offset.
    pub fn offset(&self) -> i64 {
        self.offset
    }

    /// The time that its producer or the broker gave it.
    pub fn timestamp(&self) -> Option<SystemTime> {
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(self.timestamp?.try_into().ok()?))
    }

    /// Whether the value is null, and not just empty.
    pub fn is_tombstone(&self) -> bool {
        self.tombstone
    }

    /// Every header as Kafka has it: in order, with names repeated and values null.
    pub fn headers(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.headers.iter()
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record")
            .field("topic", &self.topic)
            .field("partition", &self.partition)
            .field("offset", &self.offset)
            .finish_non_exhaustive()
    }
}

/// Headers in one allocation, since few handlers look at them: each name and value after its length.
#[derive(Clone, Default)]
pub(crate) struct Headers(Vec<u8>);

impl Headers {
    const NULL: u32 = u32::MAX;

    pub(crate) fn push(&mut self, name: &[u8], value: Option<&[u8]>) {
        if self.0.is_empty() {
            self.0.reserve(160);
        }
        for part in [Some(name), value] {
            self.0.extend(part.map_or(Self::NULL, |part| part.len() as u32).to_ne_bytes());
            self.0.extend(part.unwrap_or_default());
        }
    }

    pub(crate) fn size(&self) -> usize {
        self.0.len()
    }

    fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        let mut rest = &self.0[..];
        let mut part = move || match u32::from_ne_bytes(rest.split_off(..4)?.try_into().ok()?) {
            Self::NULL => Some(None),
            length => rest.split_off(..length as usize).map(Some),
        };
        std::iter::from_fn(move || Some((part()??, part()?)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_headers_read_back_with_their_repeats_and_nulls(
            written in vec((vec(0..3u8, 0..3), any::<Option<Vec<u8>>>()), 0..8),
        ) {
            let written: Vec<_> = written.iter().map(|(name, value)| (&name[..], value.as_deref())).collect();
            let mut headers = Headers::default();
            written.iter().for_each(|(name, value)| headers.push(name, *value));
            prop_assert_eq!(Vec::from_iter(headers.iter()), written);
        }
    }
}
