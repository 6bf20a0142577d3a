//! Whether there is space for a send.
//!
//! Taking a message out needs space too, for the log and for the record of the loan. So sends stop
//! short of a full disk, and nothing but a send is ever held to a limit. That rules out SQLite's
//! `max_page_count`, which would refuse the very claims that empty the file.

use std::path::Path;

use rusqlite::Connection;
use wirecall_core::{Error, ErrorKind};

use crate::{error::Failure, file::MAX_LOG};

/// What sends leave free on the disk: enough for a whole log, and for copying it into the file.
const RESERVE: u64 = 2 * MAX_LOG;
/// A generous figure for a message's rows and index entries, beyond its own bytes.
const OVERHEAD: u64 = 256;

/// The bytes that the sends of one transaction may still take from the disk.
pub(crate) struct Allowance(u64);

impl Allowance {
    pub(crate) fn measure(db: &Connection, path: &Path) -> rusqlite::Result<Self> {
        let reusable = pragma(db, "PRAGMA freelist_count")? * pragma(db, "PRAGMA page_size")?;
        Ok(Self::new(Disk::of(path), reusable))
    }

    /// `reusable` is the free space inside the file, which never shrinks.
    fn new(disk: Option<Disk>, reusable: u64) -> Self {
        Self(disk.map_or(u64::MAX, |disk| {
            disk.free.saturating_add(reusable).saturating_sub(RESERVE.min(disk.size / 2))
        }))
    }

    pub(crate) fn spend(&mut self, size: usize) -> Result<(), Error> {
        // Once in the log, and once in the file.
        let left = self.0.checked_sub(2 * (size as u64 + OVERHEAD));
        self.0 = left.ok_or_else(|| {
            let text = "the disk is full, but for what workers need to drain the queue; \
                free some space, or let them catch up";
            Error::new(ErrorKind::Refused, text)
        })?;
        Ok(())
    }
}

/// Declines a message that would take the pages in use past `max_size`.
pub(crate) fn check_max_size(db: &Connection, size: usize, max_size: u64) -> Result<(), Failure> {
    let size = size as u64 + OVERHEAD;
    if size > max_size {
        let text = format!("the message is larger than the file's `max-size` of {max_size} bytes");
        return Err(Error::new(ErrorKind::TooLarge, text).into());
    }
    let pages = pragma(db, "PRAGMA page_count")?;
    let in_use = pages.saturating_sub(pragma(db, "PRAGMA freelist_count")?);
    if in_use * pragma(db, "PRAGMA page_size")? + size > max_size {
        let text = format!(
            "the file is full at its `max-size` of {max_size} bytes; \
             raise that, or let the workers catch up"
        );
        return Err(Error::new(ErrorKind::Refused, text).into());
    }
    Ok(())
}

fn pragma(db: &Connection, sql: &str) -> rusqlite::Result<u64> {
    db.prepare_cached(sql)?.query_row([], |row| row.get::<_, u32>(0)).map(u64::from)
}

struct Disk {
    size: u64,
    free: u64,
}

impl Disk {
    #[cfg(unix)]
    fn of(path: &Path) -> Option<Self> {
        // A file system that has no fixed size reports zero for both.
        let disk = rustix::fs::statvfs(path).ok().filter(|disk| disk.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
        Some(Self { size: bytes(disk.f_blocks), free: bytes(disk.f_bavail) })
    }

    #[cfg(not(unix))]
    fn of(_: &Path) -> Option<Self> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allowance(size: u64, free: u64, reusable: u64) -> Allowance {
        Allowance::new(Some(Disk { size, free }), reusable)
    }

    #[test]
    fn sends_leave_the_reserve_to_workers() {
        let mut allowance = allowance(1 << 40, RESERVE + 3000, 0);
        allowance.spend(1000).unwrap();
        assert_eq!(allowance.spend(1000).unwrap_err().kind(), ErrorKind::Refused);
    }

    #[test]
    fn a_drained_file_takes_sends_though_it_has_not_shrunk() {
        allowance(1 << 40, 0, 1 << 30).spend(1000).unwrap();
    }

    #[test]
    fn a_disk_smaller_than_the_reserve_is_still_of_use() {
        allowance(1 << 20, 1 << 20, 0).spend(1000).unwrap();
    }
}
