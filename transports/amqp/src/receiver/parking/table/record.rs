//! The records of the key stream, and their encoding.
//!
//! Numbers are big-endian, times are Unix milliseconds, and `bytes` is a length (4) followed by
//! that many bytes. A record is a version (1), which is 1, the four fields of [`Record`] (8 each),
//! and then items to its end. Each item is a kind (1) and a key (`bytes`), followed by:
//!
//! | Kind | Item | Fields |
//! |---|---|---|
//! | 1 | Put | group (1, or 255 for none), waiting (8), head (1: 0 for none, 1, or 2 if skipped) |
//! | | with a head | token (8), attempts (4), due (8), fingerprint (16), id and error (`bytes`) |
//! | 2 | Remove | holder (8) |
//! | 3, 4 | Retry, skip | token (8), attempts (4), due (8) |

use std::sync::Arc;

use wirecall_core::{Bytes, transport::Progress};

use crate::{receiver::retry::journal::Fingerprint, topology::parking::GROUPS};

pub(super) const VERSION: u8 = 1;
/// The most bytes of an error's text that are stored.
pub(crate) const MAX_ERROR: usize = 256;
/// About how many bytes an item has, apart from its texts.
const FIXED_SIZE: usize = 64;
const NO_GROUP: u8 = 255;

/// One message of the key stream.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Record {
    /// Identifies the receiver or the tool that wrote the record.
    pub(crate) writer: u64,
    pub(crate) written_at: u64,
    /// An offset from which a reader finds the whole table.
    pub(crate) base: u64,
    /// No copy that the writer has parked, or is about to park, has a higher position.
    pub(crate) position: u64,
    pub(crate) items: Vec<Item>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Item {
    Put(Bytes, Entry),
    /// Removes the key's entry that has this [holder](Entry::holder).
    Remove(Bytes, u64),
    Command(Bytes, Command),
}

/// A key that is blocked, or has parked messages.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    /// The group in which the key is parked. Without one, its messages wait in a worker.
    pub(crate) group: Option<usize>,
    /// How many messages wait. A parked key has no more than this in its group's queues.
    pub(crate) waiting: u64,
    pub(crate) head: Option<Head>,
}

/// The first message of a blocked key.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Head {
    /// Tells this message from a later one with the same content.
    pub(crate) token: u64,
    pub(crate) progress: Progress,
    pub(crate) fingerprint: Fingerprint,
    pub(crate) id: Option<Arc<str>>,
    pub(crate) error: Option<Arc<str>>,
    pub(crate) is_skipped: bool,
}

/// An operator's command for one head.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Command {
    /// Whether to skip the head, or else to retry it now.
    pub(crate) skips: bool,
    pub(crate) token: u64,
    pub(crate) progress: Progress,
}

impl Command {
    /// Whether the command is for `head`, and has not been applied. A retry is for one wait only.
    pub(crate) fn applies_to(self, head: &Head) -> bool {
        let is_same_wait = head.progress == self.progress && head.progress.due > 0;
        head.token == self.token && !head.is_skipped && (self.skips || is_same_wait)
    }
}

impl Entry {
    /// The holder of every parked key, since those pass from one owner to the next.
    pub(crate) const PARKED: u64 = 0;

    /// Who has the key's messages, if `writer` wrote this entry.
    pub(crate) fn holder(&self, writer: u64) -> u64 {
        if self.group.is_some() { Self::PARKED } else { writer }
    }
}

/// Cuts an error's text to the size that is stored.
pub(crate) fn cut(error: &str) -> &str {
    &error[..error.floor_char_boundary(MAX_ERROR)]
}

impl Item {
    /// About how many bytes the item has.
    pub(super) fn size(&self) -> usize {
        let (Self::Put(key, _) | Self::Remove(key, _) | Self::Command(key, _)) = self;
        let texts = match self {
            Self::Put(_, Entry { head: Some(Head { id, error, .. }), .. }) => {
                id.as_deref().map_or(0, str::len) + error.as_deref().map_or(0, |it| cut(it).len())
            }
            _ => 0,
        };
        FIXED_SIZE + key.len() + texts
    }
}

impl Record {
    pub(super) fn encode(&self) -> Vec<u8> {
        fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
            out.extend((bytes.len() as u32).to_be_bytes());
            out.extend(bytes);
        }
        fn put_wait(out: &mut Vec<u8>, token: u64, progress: Progress) {
            out.extend(token.to_be_bytes());
            out.extend(progress.attempts.to_be_bytes());
            out.extend(progress.due.to_be_bytes());
        }

        let mut out = vec![VERSION];
        out.extend(
            [self.writer, self.written_at, self.base, self.position].map(u64::to_be_bytes).concat(),
        );
        for item in &self.items {
            match item {
                Item::Put(key, Entry { group, waiting, head }) => {
                    out.push(1);
                    put_bytes(&mut out, key);
                    out.push(group.map_or(NO_GROUP, |group| group as u8));
                    out.extend(waiting.to_be_bytes());
                    out.push(head.as_ref().map_or(0, |head| 1 + u8::from(head.is_skipped)));
                    let Some(head) = head else { continue };
                    put_wait(&mut out, head.token, head.progress);
                    out.extend(head.fingerprint.0);
                    put_bytes(&mut out, head.id.as_deref().unwrap_or_default().as_bytes());
                    put_bytes(&mut out, head.error.as_deref().map_or("", cut).as_bytes());
                }
                Item::Remove(key, holder) => {
                    out.push(2);
                    put_bytes(&mut out, key);
                    out.extend(holder.to_be_bytes());
                }
                Item::Command(key, command) => {
                    out.push(3 + u8::from(command.skips));
                    put_bytes(&mut out, key);
                    put_wait(&mut out, command.token, command.progress);
                }
            }
        }
        out
    }

    /// Returns `None` if `bytes` are malformed, or of another version.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Input(bytes.strip_prefix(&[VERSION])?);
        let (writer, written_at) = (input.number()?, input.number()?);
        let (base, position) = (input.number()?, input.number()?);
        let mut items = Vec::new();
        while !input.0.is_empty() {
            items.push(input.item()?);
        }
        Some(Self { writer, written_at, base, position, items })
    }
}

/// The part of a record that has not been read yet.
struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn item(&mut self) -> Option<Item> {
        let ([kind], key) = (self.array()?, Bytes::copy_from_slice(self.bytes()?));
        match kind {
            1 => Some(Item::Put(key, self.entry()?)),
            2 => Some(Item::Remove(key, self.number()?)),
            3 | 4 => {
                let (token, progress) = (self.number()?, self.progress()?);
                Some(Item::Command(key, Command { skips: kind == 4, token, progress }))
            }
            _ => None,
        }
    }

    fn entry(&mut self) -> Option<Entry> {
        let ([group], waiting, [head]) = (self.array()?, self.number()?, self.array()?);
        let group = Some(usize::from(group)).filter(|&group| group < GROUPS);
        let head = match head {
            0 => None,
            _ => Some(Head {
                token: self.number()?,
                progress: self.progress()?,
                fingerprint: Fingerprint(self.array()?),
                id: self.text()?,
                error: self.text()?,
                is_skipped: head == 2,
            }),
        };
        // No queue holds this many messages, and the limit keeps sums of counts from overflowing.
        (waiting < 1 << 40).then_some(Entry { group, waiting, head })
    }

    fn progress(&mut self) -> Option<Progress> {
        Some(Progress::new(u32::from_be_bytes(self.array()?), self.number()?))
    }

    fn text(&mut self) -> Option<Option<Arc<str>>> {
        let text = String::from_utf8_lossy(self.bytes()?);
        Some((!text.is_empty()).then(|| text.into()))
    }

    fn bytes(&mut self) -> Option<&[u8]> {
        let length = u32::from_be_bytes(self.array()?);
        self.0.split_off(..length as usize)
    }

    fn number(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sample() -> Record {
        let (key, progress) = (Bytes::from_static(b"\xffk"), Progress::new(u32::MAX, 7));
        let head = Head {
            token: 6,
            progress,
            fingerprint: Fingerprint([0xab; 16]),
            id: Some("i".into()),
            error: Some("e".into()),
            is_skipped: true,
        };
        let items = vec![
            Item::Put(key.clone(), Entry { group: Some(3), waiting: 5, head: Some(head) }),
            Item::Put(key.clone(), Entry { group: None, waiting: 1, head: None }),
            Item::Remove(key.clone(), 1),
            Item::Command(key, Command { skips: true, token: 6, progress }),
        ];
        Record { writer: 1, written_at: 2, base: 3, position: 4, items }
    }

    #[test]
    fn a_record_is_a_stored_format_and_never_changes() {
        let bytes = sample().encode();
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        let expected = "01 0000000000000001 0000000000000002 0000000000000003 0000000000000004 \
            01 00000002ff6b 03 0000000000000005 02 0000000000000006 ffffffff 0000000000000007 \
            abababababababababababababababab 0000000169 0000000165 \
            01 00000002ff6b ff 0000000000000001 00 \
            02 00000002ff6b 0000000000000001 \
            04 00000002ff6b 0000000000000006 ffffffff 0000000000000007";
        assert_eq!(hex, expected.replace(' ', ""));
        assert_eq!(Record::decode(&bytes), Some(sample()));
        assert_eq!(Record::decode(&[&[VERSION + 1], &bytes[1..]].concat()), None);
    }

    #[test]
    fn an_error_is_cut_between_characters() {
        assert_eq!(cut(&"€".repeat(100)), "€".repeat(85));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_damaged_record_is_refused_or_reads_back_the_same(at: usize, byte: u8, end: usize) {
            let mut bytes = sample().encode();
            let length = bytes.len();
            bytes[at % length] = byte;
            if let Some(record) = Record::decode(&bytes[..=end % length]) {
                prop_assert_eq!(Record::decode(&record.encode()), Some(record));
            }
        }
    }
}
