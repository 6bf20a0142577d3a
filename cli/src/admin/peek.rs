//! `wirecall peek`.

use std::num::NonZeroUsize;

use serde::Serialize;
use wirecall::admin::{MessageState, Stats, WaitingMessage};

use super::{
    FORCE_HELP, connect, interruptible, json,
    listing::{self, Row},
    table::{Column, Table},
    timestamp,
};
use crate::{address, failure::Failure, plural::Count, signals::Signals, soap, stderr::note};

const EXAMPLES: &str = "\
Examples:
  wirecall peek net.sqlite:queues.db#orders
  wirecall peek net.kafka://localhost/orders --limit 1000 --json | jq -r .key | sort | uniq -c";

/// Show the messages that wait in a queue, and leave them there
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[arg(help = address::HELP)]
    address: String,

    /// Show at most this many
    #[arg(long, value_name = "N", default_value = "20")]
    limit: NonZeroUsize,

    /// Print a line of JSON for each, with its headers and its whole body
    #[arg(long)]
    json: bool,

    #[arg(long, help = FORCE_HELP)]
    force: bool,
}

pub(crate) async fn run(args: Args, mut signals: Signals) -> Result<(), Failure> {
    let limit = args.limit.get();
    let queue = connect(&args.address, args.force, &mut signals).await?;
    let messages = interruptible(queue.peek_details(limit), &mut signals).await?;
    let mut parked = 0;
    let count_parked = |waiting: &WaitingMessage| parked += u64::from(is_parked(waiting));
    match listing::show(messages, args.json, limit, count_parked, &mut signals).await? {
        Some(count) if count < limit => {
            let stats = signals.race(queue.stats()).await.ok_or_else(Failure::interrupted)?;
            match stats.map(|stats| unseen(&stats, count, parked)) {
                Ok(Some(text)) => note(text),
                Ok(None) if count == 0 && !args.json => note("no message waits"),
                Ok(None) => {}
                Err(error) => note(format_args!("cannot tell whether more messages wait: {error}")),
            }
        }
        Some(_) if !args.json => note("there may be more; raise --limit"),
        _ => {}
    }
    Ok(())
}

fn is_parked(waiting: &WaitingMessage) -> bool {
    waiting.message.key_bytes().is_some()
        && !matches!(waiting.state, MessageState::Ready | MessageState::Delayed)
}

/// Says what waits in the queue although a peek did not show it. The peek read to the queue's end,
/// and showed `shown` messages, of which `shown_parked` were known to be parked.
fn unseen(stats: &Stats, shown: usize, shown_parked: u64) -> Option<String> {
    let [keys, parked, delayed] =
        [stats.blocked_keys, stats.parked, stats.delayed].map(Option::unwrap_or_default);
    if keys.max(parked) > shown_parked {
        let keys = stats
            .blocked_keys
            .map_or("blocked keys".into(), |n| Count(n, "blocked key").to_string());
        Some(format!("a peek may not show the messages of {keys}; see `wirecall keys list`"))
    } else if shown == 0 && delayed > 0 {
        Some(format!("a peek does not show this queue's {}", Count(delayed, "delayed message")))
    } else {
        None
    }
}

impl Row for WaitingMessage {
    const COLUMNS: &[Column] = &[
        Column { title: "ID", drop_order: 0, min_width: 48 },
        Column { title: "STATE", drop_order: 2, min_width: 13 },
        Column { title: "ATTEMPTS", drop_order: 7, min_width: 10 },
        Column { title: "DUE", drop_order: 5, min_width: 8 },
        Column { title: "OP", drop_order: 6, min_width: 12 },
        Column { title: "KEY", drop_order: 3, min_width: 10 },
        Column { title: "BYTES", drop_order: 8, min_width: 10 },
        Column { title: "ERROR", drop_order: 4, min_width: 16 },
        Column { title: "BODY", drop_order: 1, min_width: 16 },
    ];

    fn push_to(&self, table: &mut Table) -> usize {
        let message = &self.message;
        table.push(&[
            message.id().unwrap_or_default().as_bytes(),
            self.state.to_string().as_bytes(),
            self.attempts.map(|count| count.to_string()).unwrap_or_default().as_bytes(),
            self.due.map(timestamp::due).unwrap_or_default().as_bytes(),
            soap::op(message).unwrap_or_default().as_bytes(),
            message.key_bytes().map_or(&[], |key| key),
            message.body().len().to_string().as_bytes(),
            self.error.as_deref().unwrap_or_default().as_bytes(),
            &soap::readable(message),
        ])
    }

    fn json(&self) -> impl Serialize {
        json::JsonLine::from(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_that_the_broker_hides_from_a_peek_are_pointed_out() {
        let mut stats = Stats::default();
        assert_eq!(unseen(&stats, 0, 0), None);
        stats.delayed = Some(1);
        assert!(unseen(&stats, 0, 0).unwrap().contains("1 delayed message"));
        stats.blocked_keys = Some(1);
        assert!(unseen(&stats, 0, 0).unwrap().contains("1 blocked key; see `wirecall keys list`"));
        stats.parked = Some(5000);
        assert!(unseen(&stats, 9, 1).unwrap().contains("keys list"));
        assert_eq!(unseen(&stats, 5000, 5000), None);
    }
}
