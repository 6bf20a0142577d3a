//! Carrying out a redrive, a purge or a move, and giving an account of it however it ends.

use std::{io::Write, pin::pin};

use wirecall::admin::Transfer;

use super::selection::Unmatched;
use crate::{
    count::Count,
    failure::Failure,
    signals::Signals,
    stderr::{self, Stderr, note},
    stdout::print,
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Job {
    Redrive,
    Purge,
    Move,
    /// A move whose only way to end well is a signal.
    Follow,
}

impl Job {
    fn account(self, count: u64) -> String {
        match self {
            Self::Redrive => format!("redrove {}", Count(count, "dead letter")),
            Self::Purge => format!("purged {}", Count(count, "dead letter")),
            Self::Move | Self::Follow => format!("moved {}", Count(count, "message")),
        }
    }
}

enum Ending {
    Finished,
    /// By a signal, between two batches.
    Stopped,
    /// By a second signal, in the middle of one.
    Abandoned,
    Failed(wirecall::Error),
}

/// Prints the count. A failure has it in its text.
pub(super) async fn carry_out(
    mut transfer: Transfer,
    job: Job,
    signals: &mut Signals,
) -> Result<(), Failure> {
    let mut ending = advance(&mut transfer, signals).await;
    let count = transfer.count();
    let matched = Unmatched::of(&transfer).report();
    if let Ending::Stopped = ending {
        ending = match signals.race(transfer.close()).await {
            Some(closed) => closed.map_or_else(Ending::Failed, |_| Ending::Stopped),
            None => Ending::Abandoned,
        };
    }
    // The progress bar must be gone before standard output writes to the same terminal.
    _ = tokio::task::spawn_blocking(|| Stderr.flush()).await;

    let account = job.account(count);
    let why = match ending {
        Ending::Stopped if job != Job::Follow => "interrupted; run it again for the rest".into(),
        Ending::Finished | Ending::Stopped => return print(account, signals).await.and(matched),
        Ending::Abandoned if job == Job::Purge => "interrupted; one more batch may be gone".into(),
        Ending::Abandoned => "interrupted; one more batch may be in both places".into(),
        Ending::Failed(error) => error.to_string(),
    };
    Err(Failure::new(format!("stopped ({account}): {why}")))
}

async fn advance(transfer: &mut Transfer, signals: &mut Signals) -> Ending {
    loop {
        let (seen, total) = (transfer.seen(), transfer.total());
        stderr::progress(seen, total);

        let mut batch = pin!(transfer.advance());
        let (result, stops) = match signals.race(&mut batch).await {
            Some(result) => (result, false),
            None => {
                note("finishing this batch; a second signal stops at once");
                let Some(result) = signals.race(batch).await else { return Ending::Abandoned };
                (result, true)
            }
        };
        match result {
            Ok(true) if stops => return Ending::Stopped,
            Ok(true) => {}
            Ok(false) => return Ending::Finished,
            Err(error) => return Ending::Failed(error),
        }
    }
}
