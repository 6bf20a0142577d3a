//! Runs a redrive, a purge or a move, and reports its count however it ends.

use std::{io::Write, pin::pin};

use wirecall::admin::Transfer;

use super::{key_args::name_keys, selection::UnmatchedIds};
use crate::{
    failure::Failure,
    plural::Count,
    signals::Signals,
    stderr::{self, Stderr, note},
    stdout::print,
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum TransferKind {
    Redrive,
    Purge,
    Move,
    /// `move --follow`, for which a signal is the normal way to end.
    Follow,
}

impl TransferKind {
    fn summary(self, count: u64) -> String {
        match self {
            Self::Redrive => format!("redrove {}", Count(count, "dead letter")),
            Self::Purge => format!("purged {}", Count(count, "dead letter")),
            Self::Move | Self::Follow => format!("moved {}", Count(count, "message")),
        }
    }
}

enum Outcome {
    Finished,
    /// A signal stopped the transfer between two batches.
    Stopped,
    /// A second signal stopped the transfer in the middle of a batch.
    Abandoned,
    Failed(wirecall::Error),
}

/// Runs the transfer and prints its count. On a failure, the count is in the error's text.
pub(super) async fn run(
    mut transfer: Transfer,
    kind: TransferKind,
    signals: &mut Signals,
) -> Result<(), Failure> {
    let mut outcome = advance(&mut transfer, signals).await;
    let count = transfer.count();
    let matched = UnmatchedIds::of(&transfer).check();
    let still_blocked = still_blocked(&transfer);
    if let Outcome::Stopped = outcome {
        outcome = match signals.race(transfer.close()).await {
            Some(closed) => closed.map_or_else(Outcome::Failed, |_| Outcome::Stopped),
            None => Outcome::Abandoned,
        };
    }
    // The progress bar must be gone before standard output writes to the same terminal.
    _ = tokio::task::spawn_blocking(|| Stderr.flush()).await;

    still_blocked.into_iter().for_each(note);
    let summary = kind.summary(count);
    let why = match outcome {
        Outcome::Stopped if kind != TransferKind::Follow => {
            "interrupted; run it again for the rest".into()
        }
        Outcome::Finished | Outcome::Stopped => return print(summary, signals).await.and(matched),
        Outcome::Abandoned if kind == TransferKind::Purge => {
            "interrupted; one more batch may be gone".into()
        }
        Outcome::Abandoned => "interrupted; one more batch may be in both places".into(),
        Outcome::Failed(error) => error.to_string(),
    };
    Err(Failure::new(format!("stopped ({summary}): {why}")))
}

/// Says which keys are still blocked, although the transfer has selected their dead letters.
fn still_blocked(transfer: &Transfer) -> Option<String> {
    let keys: Vec<_> = transfer.still_blocked_keys().collect();
    (!keys.is_empty()).then(|| {
        format!(
            "still blocked by a dead-lettered message: {}; `wirecall keys retry` runs it again, \
             and `wirecall keys skip` lets the rest go on",
            name_keys(&keys)
        )
    })
}

async fn advance(transfer: &mut Transfer, signals: &mut Signals) -> Outcome {
    loop {
        let (seen, total) = (transfer.seen(), transfer.total());
        stderr::progress(seen, total);

        let mut batch = pin!(transfer.advance());
        let (result, must_stop) = match signals.race(&mut batch).await {
            Some(result) => (result, false),
            None => {
                note("finishing this batch; a second signal stops at once");
                let Some(result) = signals.race(batch).await else { return Outcome::Abandoned };
                (result, true)
            }
        };
        match result {
            Ok(true) if must_stop => return Outcome::Stopped,
            Ok(true) => {}
            Ok(false) => return Outcome::Finished,
            Err(error) => return Outcome::Failed(error),
        }
    }
}
