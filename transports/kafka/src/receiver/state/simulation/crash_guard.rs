//! What the crash guard must have stored, and which crash counts the next owner may deliver.

use std::{collections::BTreeMap, ops::RangeInclusive};

use super::{
    Simulation,
    model::{Assignment, Change},
};

/// The documentation promises that this many offsets past a commit are suspects after a crash.
pub(super) const SUSPECT_WINDOW: i64 = 16_384;

/// What the stored changes of a partition tell its next owner.
#[derive(Clone, Default)]
pub(super) struct CrashGuardModel {
    pub(super) is_owned: bool,
    /// Whether the last change of ownership was that a worker gave the partition up cleanly.
    is_disowned: bool,
    /// The last mark of each unsettled record.
    marks: BTreeMap<i64, u32>,
    /// A mark of two or more may give the count two to any earlier record, which is below this.
    marked_below: i64,
    /// Whether there were ever more counts above two than the four that a commit keeps.
    has_overflowed: bool,
}

impl CrashGuardModel {
    /// Applies a stored change. `inherited` is what its assignment started with.
    pub(super) fn apply(&mut self, change: Change, inherited: &Self) {
        match change {
            Change::Claimed => (self.is_owned, self.is_disowned) = (true, false),
            Change::Disowned => {
                (self.is_owned, self.is_disowned, self.marked_below) = (false, true, 0);
                // Only a count above two that an earlier owner left outlasts a clean handover.
                self.marks.retain(|offset, count| {
                    *count = inherited.marks.get(offset).map_or(0, |before| *before.min(count));
                    *count > 2
                });
            }
            Change::Marked(offset, count) => {
                self.marks.insert(offset, count);
                if count >= 2 {
                    self.marked_below = self.marked_below.max(offset + 1);
                }
                self.has_overflowed |= self.marks.values().filter(|&&count| count > 2).count() > 4;
            }
            Change::Settled(offset) => _ = self.marks.remove(&offset),
            Change::Held(..) => {}
        }
    }

    /// The crash counts that a record may have, if the log ended at `log_end` at the assignment.
    fn allowed_counts(&self, offset: i64, log_end: i64) -> RangeInclusive<u32> {
        let mark = self.marks.get(&offset).copied().unwrap_or(0);
        let by_offset = match offset < self.marked_below {
            true => 2,
            false => u32::from(self.is_owned && offset < log_end),
        };
        match mark {
            // A count of one is not stored. It follows from the partition being owned.
            0..=2 => mark.min(by_offset)..=by_offset,
            _ if self.has_overflowed => by_offset..=mark,
            _ => mark..=mark,
        }
    }
}

impl Assignment {
    /// Records that the worker gives the partition up cleanly.
    pub(super) fn disown(&mut self) {
        if self.is_claimed {
            self.is_disowned = true;
            self.changes.push(Change::Disowned);
        }
    }
}

impl Simulation<'_> {
    /// Records the claims that a call to `deliver` makes: one for each partition with a record.
    pub(super) fn claim_partitions(&mut self) {
        for assignment in self.partitions.iter_mut().filter_map(|it| it.assignment.as_mut()) {
            let has_record = !assignment.ready.is_empty() || !assignment.to_skip.is_empty();
            if self.intent.guards && has_record && !assignment.revoked && !assignment.is_claimed {
                assignment.is_claimed = true;
                if !assignment.inherited.is_owned {
                    assignment.changes.push(Change::Claimed);
                }
            }
        }
    }

    /// Checks that the crash count of a delivery is neither too low nor too high.
    pub(super) fn check_crash_count(&mut self, index: usize, offset: i64, crashes: u32) {
        let partition = &self.partitions[index];
        let (name, assignment) = (&partition.name, partition.assignment.as_ref().unwrap());
        let is_suspect = assignment.suspects.contains(&offset);
        assert!(!is_suspect || crashes > 0, "crash guard: {name:?} at {offset} is not a suspect");

        let inherited = &assignment.inherited;
        let allowed = inherited.allowed_counts(offset, assignment.log_end_at_start);
        assert!(
            allowed.contains(&crashes),
            "crash guard: {name:?} at {offset} has {crashes} crashes, and must have {allowed:?}"
        );
        let is_marked = inherited.is_owned && *allowed.start() >= 2;
        let is_cleared = inherited.is_disowned && *allowed.end() == 0;
        self.reach_if(is_suspect, "a record in flight at a crash is a suspect");
        self.reach_if(
            is_suspect && offset >= SUSPECT_WINDOW && *allowed.end() == 1,
            "a suspect is far from the start of the log",
        );
        self.reach_if(is_marked, "a mark reaches the next owner after a crash");
        self.reach_if(is_cleared, "a record has no crashes after a clean handover");
    }

    /// Checks what the next owner will find after a revocation has ended `assignment`.
    pub(super) fn check_handover(&mut self, index: usize, assignment: Assignment) {
        let partition = &mut self.partitions[index];
        let (name, is_owned) = (&partition.name, partition.is_committed_as_owned());
        if assignment.is_disowned {
            if self.commit_counts[assignment.id].stored == assignment.changes.len() {
                assert!(!is_owned, "crash guard: a clean revocation leaves {name:?} owned");
                self.reach_if(!self.worker.is_closing, "a clean revocation is committed");
            }
        } else if self.intent.guards && assignment.has_delivered {
            assert!(is_owned, "crash guard: an unclean close of {name:?} looks clean");
            partition.in_flight_at_crash = assignment.in_flight;
            self.reach_if(true, "an unclean close looks like a crash");
        }
    }
}
