//! Whether there is space for a send.
//!
//! Taking a message out needs space too, for the log and for the record of the loan. So sends stop
//! short of a full disk, and nothing but a send is ever held to a limit. That rules out SQLite's
//! `max_page_count`, which would refuse the very claims that empty the file.

use std::{
    fs,
    path::{Path, PathBuf},
};

use rusqlite::Connection;
use wirecall_core::{Error, ErrorKind};

use crate::error::Failure;

/// The size of the write-ahead log at which writers stop to empty it.
pub(crate) const MAX_LOG: u64 = 16 * 1024 * 1024;
/// What sends leave of the disk, for the log and for the workers' records.
const RESERVE: u64 = 2 * MAX_LOG;
/// A generous figure for a message's rows and index entries, beyond its own bytes.
const OVERHEAD: u64 = 256;

pub(crate) fn log_path(path: &Path) -> PathBuf {
    let mut log = path.as_os_str().to_owned();
    log.push("-wal");
    log.into()
}

/// The size at which SQLite should empty the log, so that it stays well within the reserve.
pub(crate) fn usual_log(path: &Path) -> u64 {
    Disk::of(path).map_or(RESERVE, |disk| disk.reserve()) / 4
}

/// The bytes that the sends of one transaction may still take from the disk.
pub(crate) struct Allowance(u64);

impl Allowance {
    pub(crate) fn measure(db: &Connection, path: &Path) -> rusqlite::Result<Self> {
        let Some(disk) = Disk::of(path) else { return Ok(Self(u64::MAX)) };
        let length = |path: &Path| fs::metadata(path).map_or(0, |file| file.len());
        Ok(Self::new(&disk, length(path), length(&log_path(path)), bytes_in_use(db)?))
    }

    /// The file never shrinks, so its length is ours to fill. `in_use` may be more than that,
    /// while new pages are only in the log. The log's own length is reserve already taken.
    fn new(disk: &Disk, file: u64, log: u64, in_use: u64) -> Self {
        let ours = disk.free.saturating_add(file).saturating_add(log.min(disk.reserve()));
        Self(ours.saturating_sub(in_use + disk.reserve()))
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
    if bytes_in_use(db)? + size > max_size {
        let text = format!(
            "the file is full at its `max-size` of {max_size} bytes; \
             raise that, or let the workers catch up"
        );
        return Err(Error::new(ErrorKind::Refused, text).into());
    }
    Ok(())
}

fn bytes_in_use(db: &Connection) -> rusqlite::Result<u64> {
    let read = |sql| db.prepare_cached(sql)?.query_row([], |row| row.get::<_, u32>(0));
    let pages = read("PRAGMA page_count")?.saturating_sub(read("PRAGMA freelist_count")?);
    Ok(u64::from(pages) * u64::from(read("PRAGMA page_size")?))
}

struct Disk {
    size: u64,
    free: u64,
}

impl Disk {
    fn reserve(&self) -> u64 {
        RESERVE.min(self.size / 2)
    }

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

    const MIB: u64 = 1 << 20;

    fn large(free: u64) -> Disk {
        Disk { size: 1 << 40, free }
    }

    #[test]
    fn sends_leave_the_reserve_to_workers() {
        let mut allowance = Allowance::new(&large(RESERVE + 3000), MIB, 0, MIB);
        allowance.spend(1000).unwrap();
        assert_eq!(allowance.spend(1000).unwrap_err().kind(), ErrorKind::Refused);
    }

    #[test]
    fn pages_that_are_only_in_the_log_are_counted() {
        Allowance::new(&large(RESERVE), 0, MIB, MIB).spend(0).unwrap_err();
    }

    #[test]
    fn a_drained_file_takes_sends_though_neither_it_nor_its_log_has_shrunk() {
        let small = Disk { size: 16 * MIB, free: 0 };
        Allowance::new(&small, 8 * MIB, 8 * MIB, MIB).spend(1000).unwrap();
    }
}
