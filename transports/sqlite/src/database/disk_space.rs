//! Decides whether a send fits on the disk and under `max-size`.
//!
//! Consuming a message needs space too, for the write-ahead log (WAL) and for recording that the
//! message is in flight. So sends are refused before the disk is full, and no other write is ever
//! limited. That rules out SQLite's `max_page_count`, which would also refuse the dequeues that
//! empty the file.

use std::{
    fs,
    path::{Path, PathBuf},
};

use rusqlite::Connection;
use wirecall_core::{Error, ErrorKind};

use crate::error::StoreError;

/// The size of the WAL at which a writer stops to run a checkpoint.
pub(crate) const MAX_WAL_SIZE: u64 = 16 * 1024 * 1024;
/// The disk space that sends leave free, for the WAL and for the workers' writes.
const DISK_RESERVE: u64 = 2 * MAX_WAL_SIZE;
/// A generous estimate of the bytes that a message's rows and index entries add to its own size.
const MESSAGE_OVERHEAD: u64 = 256;

pub(crate) fn wal_path(path: &Path) -> PathBuf {
    let mut wal = path.as_os_str().to_owned();
    wal.push("-wal");
    wal.into()
}

/// The size of the WAL at which SQLite should checkpoint by itself, so that the WAL stays well
/// within the reserve.
pub(crate) fn autocheckpoint_size(path: &Path) -> u64 {
    Disk::of(path).map_or(DISK_RESERVE, |disk| disk.reserve()) / 4
}

/// The bytes that the sends of one transaction may still take from the disk.
pub(crate) struct SendQuota(u64);

impl SendQuota {
    pub(crate) fn measure(db: &Connection, path: &Path) -> rusqlite::Result<Self> {
        let Some(disk) = Disk::of(path) else { return Ok(Self(u64::MAX)) };
        let length = |path: &Path| fs::metadata(path).map_or(0, |file| file.len());
        Ok(Self::new(&disk, length(path), length(&wal_path(path)), bytes_in_use(db)?))
    }

    /// The file never shrinks, so all of its length is available for messages. `in_use` can be more
    /// than that length while new pages are only in the WAL. The WAL's length counts as a part of
    /// the reserve that is already taken.
    fn new(disk: &Disk, file: u64, wal: u64, in_use: u64) -> Self {
        let available = disk.free.saturating_add(file).saturating_add(wal.min(disk.reserve()));
        Self(available.saturating_sub(in_use + disk.reserve()))
    }

    pub(crate) fn spend(&mut self, size: usize) -> Result<(), Error> {
        // A message is written twice: once to the WAL, and once to the file.
        let remaining = self.0.checked_sub(2 * (size as u64 + MESSAGE_OVERHEAD));
        self.0 = remaining.ok_or_else(|| {
            let text = "the disk is full, but for what workers need to drain the queue; \
                free some space, or let them catch up";
            Error::new(ErrorKind::Refused, text)
        })?;
        Ok(())
    }
}

/// Rejects a message that would take the bytes in use past `max_size`.
pub(crate) fn check_max_size(
    db: &Connection,
    size: usize,
    max_size: u64,
) -> Result<(), StoreError> {
    let size = size as u64 + MESSAGE_OVERHEAD;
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
        DISK_RESERVE.min(self.size / 2)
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
        let mut quota = SendQuota::new(&large(DISK_RESERVE + 3000), MIB, 0, MIB);
        quota.spend(1000).unwrap();
        assert_eq!(quota.spend(1000).unwrap_err().kind(), ErrorKind::Refused);
    }

    #[test]
    fn pages_that_are_only_in_the_log_are_counted() {
        SendQuota::new(&large(DISK_RESERVE), 0, MIB, MIB).spend(0).unwrap_err();
    }

    #[test]
    fn a_drained_file_takes_sends_though_neither_it_nor_its_log_has_shrunk() {
        let small = Disk { size: 16 * MIB, free: 0 };
        SendQuota::new(&small, 8 * MIB, 8 * MIB, MIB).spend(1000).unwrap();
    }
}
