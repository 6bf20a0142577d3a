//! `wirecall move`.

use wirecall::admin::{Queue, Stats};

use super::{
    connect, interruptible,
    transfer::{self, TransferKind},
};
use crate::{address, failure::Failure, plural::Count, signals::Signals, stderr::note};

const EXAMPLES: &str = "\
Examples:
  wirecall move net.sqlite:queues.db#orders net.amqp://localhost/orders
  wirecall move net.amqp://localhost/orders net.kafka://localhost/orders --follow";

/// Move a queue's messages to another queue, on any broker
///
/// Each is removed only once its copy is stored. Keys keep their order if FROM has no other worker.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The queue to empty
    from: String,

    /// The queue to fill
    to: String,

    /// Go on with new messages, and through outages, until SIGINT or SIGTERM
    #[arg(long)]
    follow: bool,
}

pub(crate) async fn run(args: Args, mut signals: Signals) -> Result<(), Failure> {
    address::check(&args.to)?;
    let queue = connect(&args.from, false, &mut signals).await?;
    let (kind, transfer) = if args.follow {
        (TransferKind::Follow, interruptible(queue.follow_to(&args.to), &mut signals).await?)
    } else {
        (TransferKind::Move, interruptible(queue.move_to(&args.to), &mut signals).await?)
    };
    transfer::run(transfer, kind, &mut signals).await?;

    match signals.race(async { Queue::connect(&args.from).await?.stats().await }).await {
        Some(Ok(stats)) => report_remaining(stats),
        Some(Err(error)) => note(format_args!("cannot count what stayed behind: {error}")),
        None => {}
    }
    Ok(())
}

fn report_remaining(Stats { ready, in_flight, delayed, dead, blocked_keys, .. }: Stats) {
    let counts = [(ready, "ready"), (in_flight, "in flight"), (delayed, "delayed"), (dead, "dead")];
    let remaining: Vec<_> = (counts.into_iter())
        .filter_map(|(count, state)| match count {
            Some(0) => None,
            Some(count) => Some(format!("{count} {state}")),
            None => Some(format!("perhaps some {state}")),
        })
        .collect();
    if !remaining.is_empty() {
        note(format_args!("stayed behind: {}", remaining.join(", ")));
    }
    if let Some(keys @ 1..) = blocked_keys {
        let keys = Count(keys, "blocked key");
        note(format_args!("{keys} stayed behind; run the move again, with no worker on FROM"));
    }
}
