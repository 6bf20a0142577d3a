//! What this process knows of a message better than its receive count does.

use std::{collections::HashMap, mem};

use parking_lot::Mutex;

use crate::lease::Standing;

/// It keeps at least this many notes, and at most twice as many.
const NOTES: usize = 8192;

/// Notes on messages that went back to the queue, perhaps with the wrong count or too soon, as when
/// a lease is lost. It outlives a receiver, so that an outage charges nothing.
#[derive(Default)]
pub(crate) struct Memory(Mutex<[HashMap<String, Note>; 2]>);

struct Note {
    receives: u32,
    standing: Standing,
    /// The crash guard had not cleared it.
    is_suspect: bool,
}

impl Memory {
    /// Notes what the message with this SQS id must come back as, after so many `receives`.
    pub(crate) fn note(&self, id: &str, receives: u32, standing: Standing, is_suspect: bool) {
        let [recent, older] = &mut *self.0.lock();
        if recent.len() >= NOTES {
            *older = mem::take(recent);
        }
        recent.insert(id.to_owned(), Note { receives, standing, is_suspect });
    }

    /// Whether the receive before this one was ours, and left nothing to suspect.
    pub(crate) fn explains(&self, id: &str, receives: u32) -> bool {
        let notes = self.0.lock();
        let note = notes.iter().find_map(|notes| notes.get(id));
        note.is_some_and(|note| !note.is_suspect && note.receives.saturating_add(1) == receives)
    }

    /// Takes the note on a message. Receives by other workers since then count as attempts.
    pub(crate) fn recall(&self, id: &str, receives: u32) -> Option<Standing> {
        let [recent, older] = &mut *self.0.lock();
        let note = [recent.remove(id), older.remove(id)].into_iter().flatten().next()?;
        let elsewhere = receives.saturating_sub(note.receives.saturating_add(1));
        Some(Standing {
            attempts: note.standing.attempts.saturating_add(elsewhere),
            ..note.standing
        })
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[test]
    fn the_oldest_notes_make_way_and_other_workers_receives_count() {
        let memory = Memory::default();
        let standing = Standing { attempts: 1, due: Instant::now() };
        (0..=2 * NOTES).for_each(|id| memory.note(&id.to_string(), 3, standing, false));
        let attempts =
            |id: usize, receives| Some(memory.recall(&id.to_string(), receives)?.attempts);
        assert_eq!(attempts(0, 4), None);
        assert_eq!((attempts(NOTES, 4), attempts(2 * NOTES, 6)), (Some(1), Some(3)));
    }
}
