//! AWS's limits on requests. They are all checked here and not left to the server, because
//! emulators accept much that AWS rejects.

use std::time::Duration;

/// The most bytes in a message or a batch. Bodies count, and so do the names, types and values of
/// attributes.
pub(crate) const MAX_SIZE: usize = 1 << 20;
/// The most messages in one request.
pub(crate) const BATCH: usize = 10;
pub(crate) const MAX_ATTRIBUTES: usize = 10;
pub(crate) const MAX_DELAY: Duration = Duration::from_secs(15 * 60);
/// The longest that a message can stay invisible in total, counted from its receive.
pub(crate) const MAX_VISIBILITY: Duration = Duration::from_secs(12 * 60 * 60);
pub(crate) const MAX_POLL: Duration = Duration::from_secs(20);
pub(crate) const MIN_RETENTION: Duration = Duration::from_secs(60);
pub(crate) const MAX_RETENTION: Duration = Duration::from_secs(14 * 24 * 60 * 60);
/// About how many messages of a queue can be invisible at once.
pub(crate) const MAX_IN_FLIGHT: u64 = 120_000;
/// How many messages of a FIFO queue SQS searches for a group that has none in flight.
pub(crate) const FIFO_LOOK_AHEAD: u64 = 120_000;
pub(crate) const MAX_TAGS: usize = 50;

/// Returns the bytes as text, if SQS accepts them as a body or a string attribute.
pub(crate) fn as_text(bytes: &[u8]) -> Option<&str> {
    let allowed =
        |c| matches!(c, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..='\u{10ffff}');
    str::from_utf8(bytes).ok().filter(|text| !text.is_empty() && text.chars().all(allowed))
}

pub(crate) fn is_attribute_name(name: &str) -> bool {
    let is_reserved =
        |prefix: &str| name.get(..prefix.len()).is_some_and(|it| it.eq_ignore_ascii_case(prefix));
    name.len() <= 256
        && name.split('.').all(is_word)
        && !is_reserved("aws.")
        && !is_reserved("amazon.")
}

pub(crate) fn is_queue_name(name: &str) -> bool {
    name.len() <= 80 && is_word(name.strip_suffix(".fifo").unwrap_or(name))
}

/// Returns the bytes as text, if SQS accepts them as a message group id.
pub(crate) fn as_group(bytes: &[u8]) -> Option<&str> {
    let fits = (1..=128).contains(&bytes.len()) && bytes.iter().all(u8::is_ascii_graphic);
    str::from_utf8(bytes).ok().filter(|_| fits)
}

pub(crate) fn is_tag(name: &str, value: &str) -> bool {
    (1..=128).contains(&name.chars().count())
        && value.chars().count() <= 256
        && !name.to_ascii_lowercase().starts_with("aws:")
}

/// Converts `wait` to whole seconds, as SQS needs. It rounds up, so that a wait never ends early.
pub(crate) fn seconds(wait: Duration) -> i32 {
    i32::try_from(wait.as_nanos().div_ceil(1_000_000_000)).unwrap_or(i32::MAX)
}

fn is_word(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_never_empty_and_has_only_the_characters_of_xml() {
        for good in ["a", "\t\r\n", "\u{7f}\u{d7ff}\u{e000}\u{fffd}\u{10000}\u{10ffff}"] {
            assert_eq!(as_text(good.as_bytes()), Some(good));
        }
        for bad in ["", "\0", "a\u{1f}", "\u{fffe}", "\u{ffff}"] {
            assert_eq!(as_text(bad.as_bytes()), None, "{bad:?}");
        }
        assert_eq!(as_text(b"\xed\xa0\x80"), None, "a surrogate");
    }

    #[test]
    fn an_attributes_name_is_dotted_words_outside_amazons_prefixes() {
        for good in ["a", "A_b-1.c", "aws", "awsome.x", &"n".repeat(256)] {
            assert!(is_attribute_name(good), "{good}");
        }
        for bad in ["", ".a", "a.", "a..b", "a b", "å", "aWs.x", "AMAZON.x", &"n".repeat(257)] {
            assert!(!is_attribute_name(bad), "{bad}");
        }
    }

    #[test]
    fn a_queues_name_has_80_characters_with_its_suffix() {
        assert!(is_queue_name(&"q".repeat(80)) && is_queue_name(&("q".repeat(75) + ".fifo")));
        for bad in ["", ".fifo", "a.b", &"q".repeat(81), &("q".repeat(76) + ".fifo")] {
            assert!(!is_queue_name(bad), "{bad}");
        }
    }

    #[test]
    fn a_group_has_up_to_128_printable_ascii_characters() {
        assert!(as_group(b"a!~").is_some() && as_group(&[b'g'; 128]).is_some());
        for bad in [&b""[..], b"a b", "å".as_bytes(), &[b'g'; 129]] {
            assert_eq!(as_group(bad), None);
        }
    }

    #[test]
    fn waits_round_up() {
        let waits = [0, 1, 1000, 1001].map(|millis| seconds(Duration::from_millis(millis)));
        assert_eq!(waits, [0, 1, 1, 2]);
    }
}
