//! Prints rows as a table or as JSON. Messages are printed as they are read, in constant memory.

use std::{mem, pin::pin};

use futures_util::{FutureExt, future::join};
use serde::Serialize;
use wirecall::admin::Listing;

use super::{
    json,
    table::{Column, Table},
};
use crate::{
    failure::Failure,
    signals::Signals,
    stdout::{self, ReaderState},
    terminal,
};

/// A page is written when it reaches this many bytes, or sooner if the broker has no row ready.
const PAGE_BYTES: usize = 64 << 10;

/// A message, a dead letter, a key or a queue, as one row of a listing.
pub(super) trait Row {
    const COLUMNS: &[Column];

    /// Adds this row to the table, and returns the result of [`Table::push`].
    fn push_to(&self, table: &mut Table) -> usize;

    fn json(&self) -> impl Serialize;
}

/// Prints up to `limit` rows, passing each to `on_row`, and always closes the listing. Returns the
/// number of rows, or `None` if the reader of standard output has closed it.
pub(super) async fn show<T: Row>(
    mut listing: Listing<T>,
    as_json: bool,
    limit: usize,
    on_row: impl FnMut(&T),
    signals: &mut Signals,
) -> Result<Option<usize>, Failure> {
    let page = Page::new::<T>(as_json);
    let shown = tokio::select! {
        biased;
        () = signals.next() => Err(Failure::interrupted()),
        () = stdout::reader_closed() => Ok(None),
        shown = write_rows(&mut listing, page, limit, on_row) => shown,
    };
    let closed = signals.race(listing.close()).await;
    let shown = shown?;
    closed.ok_or_else(Failure::interrupted)??;
    Ok(shown)
}

/// Prints rows that are in memory already.
pub(super) async fn show_all<T: Row>(
    rows: &[T],
    as_json: bool,
    signals: &mut Signals,
) -> Result<(), Failure> {
    let writing = async {
        let mut page = Page::new::<T>(as_json);
        for row in rows {
            page.push(row);
            if page.is_full() && page.write().await? == ReaderState::Closed {
                return Ok(());
            }
        }
        page.write().await.map(drop)
    };
    signals.race(writing).await.ok_or_else(Failure::interrupted)?
}

async fn write_rows<T: Row>(
    listing: &mut Listing<T>,
    mut page: Page,
    limit: usize,
    mut on_row: impl FnMut(&T),
) -> Result<Option<usize>, Failure> {
    let (mut count, mut outcome) = (0, Ok(()));
    while count < limit {
        let mut next = pin!(listing.next());
        let ready = if page.is_full() { None } else { next.as_mut().now_or_never() };
        let next = match ready {
            Some(next) => next,
            // Write and fetch concurrently, so that a stalled reader cannot make the broker seem
            // slow.
            None => match join(page.write(), next).await {
                (Ok(ReaderState::Open), next) => next,
                (written, _) => return written.map(|_| None),
            },
        };
        let Ok(Some(row)) = next else {
            outcome = next.map(drop);
            break;
        };
        on_row(&row);
        page.push(&row);
        count += 1;
    }
    let reader = page.write().await?;
    outcome?;
    Ok((reader == ReaderState::Open).then_some(count))
}

/// The rows that are not yet written.
enum Page {
    Json(Vec<u8>),
    Table { table: Table, bytes: usize },
}

impl Page {
    fn new<T: Row>(as_json: bool) -> Self {
        if as_json {
            Self::Json(Vec::new())
        } else {
            Self::Table { table: Table::new(T::COLUMNS, terminal::width()), bytes: 0 }
        }
    }

    fn push(&mut self, row: &impl Row) {
        match self {
            Self::Json(lines) => json::push(lines, &row.json()),
            Self::Table { table, bytes } => *bytes += row.push_to(table),
        }
    }

    fn is_full(&self) -> bool {
        match self {
            Self::Json(lines) => lines.len() >= PAGE_BYTES,
            Self::Table { bytes, .. } => *bytes >= PAGE_BYTES,
        }
    }

    async fn write(&mut self) -> Result<ReaderState, Failure> {
        let lines = match self {
            Self::Json(lines) => mem::take(lines),
            Self::Table { table, bytes } => {
                *bytes = 0;
                table.take_page().into()
            }
        };
        stdout::write(lines).await
    }
}
