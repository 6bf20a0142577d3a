//! Which records of a partition are finished, and how a commit stores that. Nothing here does I/O.
//!
//! Kafka commits one offset for each partition, but records finish in any order. So a worker
//! commits the lowest unfinished offset, and lists the later unfinished records in the commit's
//! metadata. A record is *finished* once it is acked, or once its retry or dead-letter copy is
//! stored.

mod checkpoint;
mod crash_guard;
mod tracker;

pub(crate) use self::{
    checkpoint::Checkpoint,
    crash_guard::{CrashGuardState, SUSPECT_WINDOW},
    tracker::{Admission, OffsetTracker},
};
