//! Which records of a partition are finished, and how a commit stores that. Nothing here does I/O.
//!
//! Kafka commits one offset for each partition, but records finish in any order. So a worker
//! commits the lowest unfinished offset, and lists the later unfinished records in the commit's
//! metadata. A record is *finished* once it is acked, or once its retry or dead-letter copy is
//! stored.
//!
//! The metadata has room for only 2,000 records. So the records of a blocked key can be *parked*:
//! they leave the list for a table that has a row for each key, and the metadata points to that.

mod checkpoint;
mod crash_guard;
mod table;
mod tracker;

pub(crate) use self::{
    checkpoint::{Checkpoint, LIST_BYTES, TablePointer},
    crash_guard::{CrashGuardState, MARKED, SUSPECT_WINDOW},
    table::{Row, Tail},
    tracker::{Admission, OffsetTracker},
};
