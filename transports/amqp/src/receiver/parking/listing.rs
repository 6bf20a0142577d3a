//! Writes a receiver's blocked keys to the table, and follows the table for commands.

use std::{future::pending, mem, sync::Arc};

use futures_util::FutureExt;
use lapin::message::Delivery;
use wirecall_core::{Error, ErrorKind, Result};

use super::{
    now,
    state::copies::RETRY_AFTER,
    table::{
        HEARTBEAT, Table,
        stream::{self, TableReader},
    },
};
use crate::{receiver::shared::ReceiverShared, topology::parking::ParkingQueue};

/// Changes that nobody waits for are written at most this often, in milliseconds.
const WRITE_INTERVAL: u64 = 100;
/// A reader that has not seen this receiver's own record after so long has lost its stream.
const ECHO_TIMEOUT: u64 = 10_000;
/// The reader is closed once no key has been blocked for this long.
const IDLE_TIMEOUT: u64 = 60_000;

pub(super) struct Listing {
    shared: Arc<ReceiverShared>,
    reader: Option<TableReader>,
    /// The table's [base](Table::base), as of the last sweep.
    base: u64,
    last_write: u64,
    /// When the first record was written that the reader has not seen.
    unread_since: Option<u64>,
    /// Why the table could not be used, and when.
    failure: Option<(Error, u64)>,
    has_warned: bool,
}

impl Listing {
    pub(super) fn new(shared: Arc<ReceiverShared>) -> Self {
        let (reader, unread_since, failure) = (None, None, None);
        Self { shared, reader, base: 0, last_write: 0, unread_since, failure, has_warned: false }
    }

    /// Passes the table to `read`, or an empty one if there is none.
    pub(super) async fn with_table<T>(&mut self, read: impl FnOnce(&Table) -> T) -> T {
        _ = self.open(false).await;
        match &self.reader {
            Some(reader) => read(&reader.table),
            None => read(&Table::default()),
        }
    }

    /// Closes the reader, so that the next use reads all that was written before it.
    pub(super) async fn close(&mut self) {
        self.unread_since = None;
        if let Some(reader) = self.reader.take() {
            reader.close().await;
        }
    }

    async fn open(&mut self, creates: bool) -> Result<()> {
        let ReceiverShared { settings, connection, republisher, .. } = &*self.shared;
        if self.reader.is_some() {
            return Ok(());
        }
        if !settings.journal {
            let text = "the address says `journal=false`; remove that option";
            return Err(Error::new(ErrorKind::Config, text));
        }
        if let Some((error, _)) = self.failure.as_ref().filter(|(_, at)| now() < at + RETRY_AFTER) {
            return Err(error.clone());
        }
        let opening = async {
            if ParkingQueue::Keys.count(connection, settings).await?.is_none() {
                if !creates {
                    return Ok(None);
                }
                ParkingQueue::check_name(settings)?;
                republisher.ensure(ParkingQueue::Keys.role()).await?;
            }
            TableReader::open(settings, republisher).await.map(Some)
        };
        self.reader = opening.await.map_err(|error| self.fail(error))?;
        if let Some(reader) = &self.reader {
            if let Err(error) = reader.check_version() {
                tracing::warn!(%error, "going on without some of the table's entries");
            }
            (self.base, self.last_write) = (reader.table.base(), now());
            self.shared.with_keys(|keys, _| keys.reconcile(&reader.table));
        }
        Ok(())
    }

    fn fail(&mut self, error: Error) -> Error {
        if !mem::replace(&mut self.has_warned, true) {
            tracing::warn!(%error, "`wirecall keys` may not show this worker's blocked keys");
        }
        (self.reader, self.unread_since, self.failure) = (None, None, Some((error.clone(), now())));
        error
    }

    /// Writes a record with every change so far. If that fails, the changes are found again when
    /// the table is next read.
    pub(super) async fn write(&mut self) -> Result<()> {
        let _waiters = mem::take(&mut *self.shared.parking.listing_waiters.lock());
        let opened = self.open(true).await;
        let (header, items) =
            self.shared.with_keys(|keys, now| (keys.record(self.base, now), keys.take_changes()));
        self.last_write = header.written_at;
        opened?;
        self.unread_since.get_or_insert(header.written_at);
        stream::append(&self.shared.republisher, header, items).await.map_err(|it| self.fail(it))
    }

    /// When the next record is due.
    pub(super) fn write_at(&self) -> Option<u64> {
        if !self.shared.parking.listing_waiters.lock().is_empty() {
            return Some(0);
        }
        self.shared.with_keys(|keys, _| match keys.has_changes_to_list() {
            true => Some(self.last_write + WRITE_INTERVAL),
            false => (!keys.is_empty()).then_some(self.last_write + HEARTBEAT),
        })
    }

    /// Waits for a message of the stream, which must then be [read](Self::read). It is cancel-safe.
    pub(super) async fn next(&mut self) -> Result<Delivery> {
        match &mut self.reader {
            Some(reader) => reader.next().await,
            None => pending().await,
        }
    }

    pub(super) async fn read(&mut self, next: Result<Delivery>) {
        let Some(reader) = &mut self.reader else { return };
        self.unread_since = None;
        match async { reader.apply(&next?).await }.await {
            Ok(record) => self.shared.with_keys(|keys, _| keys.read(&record)),
            Err(error) => {
                tracing::debug!(%error, "will read the table of blocked keys anew");
                self.reader = None;
            }
        }
    }

    /// Reads the messages that have arrived.
    pub(super) async fn catch_up(&mut self) {
        while let Some(next) = self.next().now_or_never() {
            self.read(next).await;
        }
    }

    /// Renews and removes entries, and closes a reader that is of no more use.
    pub(super) async fn sweep(&mut self, is_owner: bool) {
        let Some(TableReader { table, .. }) = &self.reader else { return };
        let gets_deliveries = self.shared.has_had_deliveries();
        self.base = table.base();
        let is_spent = self.shared.with_keys(|keys, now| {
            keys.sweep(table, is_owner, gets_deliveries, now);
            self.unread_since.is_some_and(|since| since + ECHO_TIMEOUT < now)
                || (keys.is_empty() && self.last_write + IDLE_TIMEOUT < now)
        });
        if is_spent {
            self.close().await;
        }
    }
}
