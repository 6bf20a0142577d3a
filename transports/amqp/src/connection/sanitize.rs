//! Sanitizes frames that RabbitMQ forwards but lapin cannot parse.
//!
//! A publisher may put any bytes in a routing key, a property or a header's name, and may nest
//! tables to any depth. lapin closes the connection on such a frame, so one message would block its
//! queue for ever. This module makes three repairs, and never changes a body:
//!
//! - A byte that is not valid UTF-8 becomes `?`.
//! - A table that is nested too deeply becomes a byte array.
//! - The broker adds its own headers without regard to the frame size limit. A frame that has
//!   outgrown the limit loses those headers.

use std::cmp::Reverse;

use crate::wire::is_broker_header;

/// The length of a frame's header, which holds its type, channel and size.
const FRAME_HEAD: usize = 7;
const METHOD: u8 = 1;
const CONTENT_HEADER: u8 = 2;
const BODY: u8 = 3;
const HEARTBEAT: u8 = 8;
/// A frame size far above any limit that a broker would negotiate.
const MAX_FRAME: usize = 16 << 20;
const MAX_DEPTH: usize = 16;

/// What [`next_frame`] found at the start of a buffer.
pub(crate) enum NextFrame {
    /// A complete frame of this length, which has been sanitized.
    Frame(usize),
    /// An incomplete frame, which needs this many bytes in total.
    Incomplete(usize),
    /// The peer does not speak AMQP. lapin will report that.
    NotAmqp,
}

/// Sanitizes the frame at the start of `bytes`, in place.
pub(crate) fn next_frame(bytes: &mut [u8]) -> NextFrame {
    let Some(&[kind, _, _, a, b, c, d]) = bytes.first_chunk() else {
        return NextFrame::Incomplete(FRAME_HEAD);
    };
    let size = u32::from_be_bytes([a, b, c, d]) as usize;
    if !matches!(kind, METHOD | CONTENT_HEADER | BODY | HEARTBEAT) || size > MAX_FRAME {
        return NextFrame::NotAmqp;
    }
    let length = FRAME_HEAD + size + 1;
    let Some(frame) = bytes.get_mut(..length) else { return NextFrame::Incomplete(length) };
    // Any other malformation is left for lapin to reject.
    let mut payload = FieldCursor(&mut frame[FRAME_HEAD..length - 1]);
    _ = match kind {
        METHOD => payload.method(),
        CONTENT_HEADER => payload.properties(),
        _ => None,
    };
    NextFrame::Frame(length)
}

/// Returns the broker's frame size limit, if `frame` is the `connection.tune` that sets it.
pub(crate) fn frame_limit(frame: &[u8]) -> Option<usize> {
    let [METHOD, _, _, _, _, _, _, 0, 10, 0, 30, _, _, a, b, c, d, ..] = *frame else {
        return None;
    };
    Some(u32::from_be_bytes([a, b, c, d]) as usize).filter(|&limit| limit > 0)
}

/// If `frame` is a content header larger than `limit`, returns it with enough headers removed to
/// fit.
///
/// The broker's own headers are removed first, which is enough for any message that was published
/// over AMQP. After those, the largest headers are removed.
pub(crate) fn shrink(frame: &mut [u8], limit: usize) -> Option<Vec<u8>> {
    let length = frame.len();
    if length <= limit || frame[0] != CONTENT_HEADER {
        return None;
    }
    let mut fields = FieldCursor(&mut frame[FRAME_HEAD..]);
    let flags = fields.flags().filter(|flags| flags & 0x2000 != 0)?;
    (0..(flags >> 14).count_ones()).try_for_each(|_| fields.short_string())?;
    let start = length - fields.0.len();
    let mut table = fields.length_prefixed()?;
    let end = length - fields.0.len();
    let mut entries = Vec::new();
    while !table.0.is_empty() {
        let from = end - table.0.len();
        table.short_string().and_then(|()| table.value(1))?;
        entries.push(from..end - table.0.len());
    }

    let name = |at: usize| str::from_utf8(&frame[at + 1..][..frame[at].into()]).unwrap_or_default();
    entries.sort_by_key(|entry| (!is_broker_header(name(entry.start)), Reverse(entry.len())));
    let mut shrunk = length;
    entries.retain(|entry| {
        let fits = shrunk <= limit;
        if !fits {
            shrunk -= entry.len();
            tracing::warn!(header = name(entry.start), "a header is dropped, as it does not fit");
        }
        fits
    });
    let table: Vec<u8> = entries.into_iter().flat_map(|entry| &frame[entry]).copied().collect();
    let sizes = [shrunk - FRAME_HEAD - 1, table.len()].map(|size| (size as u32).to_be_bytes());
    Some(
        [&frame[..3], &sizes[0], &frame[FRAME_HEAD..start], &sizes[1], &table, &frame[end..]]
            .concat(),
    )
}

/// A cursor over a frame's fields, which sanitizes each field that it passes. Its methods return
/// `None` if the frame is malformed.
struct FieldCursor<'a>(&'a mut [u8]);

impl<'a> FieldCursor<'a> {
    fn method(&mut self) -> Option<()> {
        const BASIC_DELIVER: [u8; 4] = [0, 60, 0, 60];
        const CONNECTION_CLOSE: [u8; 4] = [0, 10, 0, 50];
        const CHANNEL_CLOSE: [u8; 4] = [0, 20, 0, 40];
        match (*self.take(4)?).try_into().ok()? {
            BASIC_DELIVER => {
                // The fields are the consumer tag, the delivery tag with the redelivered flag, the
                // exchange and the routing key.
                self.short_string()?;
                self.take(9)?;
                self.short_string()?;
                self.short_string()
            }
            // The broker truncates a long reason at any byte, even inside a character.
            CONNECTION_CLOSE | CHANNEL_CLOSE => self.take(2).and_then(|_| self.short_string()),
            _ => Some(()),
        }
    }

    /// Reads the flags that say which properties a content header has.
    fn flags(&mut self) -> Option<u16> {
        // Skip the class, the weight and the body size.
        self.take(12)?;
        Some(u16::from_be_bytes((*self.take(2)?).try_into().ok()?))
    }

    fn properties(&mut self) -> Option<()> {
        let flags = self.flags()?;
        for property in (0..14).filter(|property| flags & (0x8000 >> property) != 0) {
            match property {
                2 => self.length_prefixed()?.table(1)?,
                3 | 4 => drop(self.take(1)?),
                9 => drop(self.take(8)?),
                _ => self.short_string()?,
            }
        }
        Some(())
    }

    fn table(mut self, depth: usize) -> Option<()> {
        while !self.0.is_empty() {
            self.short_string()?;
            self.value(depth)?;
        }
        Some(())
    }

    fn array(mut self, depth: usize) -> Option<()> {
        while !self.0.is_empty() {
            self.value(depth)?;
        }
        Some(())
    }

    fn value(&mut self, depth: usize) -> Option<()> {
        let kind = self.take(1)?.first_mut()?;
        if matches!(kind, b'F' | b'A') && depth >= MAX_DEPTH {
            *kind = b'x';
        }
        let size = match kind {
            b'F' => return self.length_prefixed()?.table(depth + 1),
            b'A' => return self.length_prefixed()?.array(depth + 1),
            b'S' | b'x' => return self.length_prefixed().map(drop),
            b'V' => 0,
            b't' | b'b' | b'B' => 1,
            b's' | b'U' | b'u' => 2,
            b'I' | b'i' | b'f' => 4,
            b'D' => 5,
            b'L' | b'l' | b'd' | b'T' => 8,
            _ => return None,
        };
        self.take(size).map(drop)
    }

    fn short_string(&mut self) -> Option<()> {
        let length = *self.take(1)?.first()?;
        let mut rest = self.take(length.into())?;
        while let Err(error) = str::from_utf8(rest) {
            rest = &mut rest[error.valid_up_to()..];
            rest[0] = b'?';
        }
        Some(())
    }

    fn length_prefixed(&mut self) -> Option<Self> {
        let length = u32::from_be_bytes((*self.take(4)?).try_into().ok()?);
        self.take(length as usize).map(Self)
    }

    fn take(&mut self, count: usize) -> Option<&'a mut [u8]> {
        self.0.split_off_mut(..count)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
        [&[kind, 0, 1][..], &(payload.len() as u32).to_be_bytes(), payload, &[0xce]].concat()
    }

    #[test]
    fn names_are_sanitized_and_values_are_not() {
        let header = |name: u8, id: u8| {
            let table = [0, 0, 0, 8, 1, name, b'S', 0, 0, 0, 1, 0xff];
            frame(
                CONTENT_HEADER,
                &[&[0; 12][..], &[0x20, 0x80], &table, &[3, id, 0xc3, 0xa9]].concat(),
            )
        };
        let mut bytes = header(0xff, 0xc3);
        assert!(
            matches!(next_frame(&mut bytes), NextFrame::Frame(length) if length == bytes.len())
        );
        assert_eq!(bytes, header(b'?', b'?'));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_frame_keeps_its_length_and_a_body_its_bytes(
            kind in 1..=3u8,
            payload in prop::collection::vec(prop_oneof![0..4u8, Just(b'F'), any::<u8>()], 0..64),
        ) {
            let original = frame(kind, &payload);
            let mut bytes = original.clone();
            prop_assert!(matches!(next_frame(&mut bytes), NextFrame::Frame(n) if n == original.len()));
            prop_assert!(kind != BODY || bytes == original);
        }
    }
}
