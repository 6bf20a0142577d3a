//! Showing messages as they are read, in constant memory.

use std::{mem, pin::pin};

use futures_util::{FutureExt, future::join};
use wirecall::admin::Listing;

use super::{
    json,
    table::{Column, Table},
};
use crate::{
    failure::Failure,
    signals::Signals,
    stdout::{self, Reader},
    terminal,
};

/// The bytes at which a page is written, if the broker has not paused before.
const PAGE_BYTES: usize = 64 << 10;

/// What a listing shows.
pub(super) trait Row {
    const COLUMNS: &[Column];

    /// Pushes its values, and returns what [`Table::push`] does.
    fn push_to(&self, table: &mut Table) -> usize;

    fn json(&self) -> json::Line<'_>;
}

/// Shows up to `limit` rows, passing each to `seen`, and closes the listing however that ends.
/// Returns how many there were, or `None` if the reader has left.
pub(super) async fn show<T: Row>(
    mut listing: Listing<T>,
    as_json: bool,
    limit: usize,
    seen: impl FnMut(&T),
    signals: &mut Signals,
) -> Result<Option<usize>, Failure> {
    let page = if as_json {
        Page::Json(Vec::new())
    } else {
        Page::Table { table: Table::new(T::COLUMNS, terminal::width()), bytes: 0 }
    };
    let shown = tokio::select! {
        biased;
        () = signals.next() => Err(Failure::interrupted()),
        () = stdout::reader_left() => Ok(None),
        shown = copy(&mut listing, page, limit, seen) => shown,
    };
    let closed = signals.race(listing.close()).await;
    let shown = shown?;
    closed.ok_or_else(Failure::interrupted)??;
    Ok(shown)
}

async fn copy<T: Row>(
    listing: &mut Listing<T>,
    mut page: Page,
    limit: usize,
    mut seen: impl FnMut(&T),
) -> Result<Option<usize>, Failure> {
    let (mut count, mut ending) = (0, Ok(()));
    while count < limit {
        let mut next = pin!(listing.next());
        let at_hand = if page.is_full() { None } else { next.as_mut().now_or_never() };
        let next = match at_hand {
            Some(next) => next,
            // Both at once, so that a reader who stalls cannot make the broker seem slow.
            None => match join(page.write(), next).await {
                (Ok(Reader::Reads), next) => next,
                (written, _) => return written.map(|_| None),
            },
        };
        let Ok(Some(row)) = next else {
            ending = next.map(drop);
            break;
        };
        seen(&row);
        page.push(&row);
        count += 1;
    }
    let reader = page.write().await?;
    ending?;
    Ok((reader == Reader::Reads).then_some(count))
}

/// The rows that are not yet written.
enum Page {
    Json(Vec<u8>),
    Table { table: Table, bytes: usize },
}

impl Page {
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

    async fn write(&mut self) -> Result<Reader, Failure> {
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
