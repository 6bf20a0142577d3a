//! `wirecall peek`.

use std::num::NonZeroUsize;

use wirecall::Message;

use super::{
    FORCE_HELP, connect, interruptible, json,
    listing::{self, Row},
    table::{Column, Table},
};
use crate::{address, failure::Failure, signals::Signals, soap, stderr::note};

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
    let messages = interruptible(queue.peek(limit), &mut signals).await?;
    match listing::show(messages, args.json, limit, |_| {}, &mut signals).await? {
        Some(0) if !args.json => note("no message waits"),
        Some(count) if !args.json && count == limit => note("there may be more; raise --limit"),
        _ => {}
    }
    Ok(())
}

impl Row for Message {
    const COLUMNS: &[Column] = &[
        Column { title: "ID", drop_order: 0, min_width: 48 },
        Column { title: "OP", drop_order: 3, min_width: 12 },
        Column { title: "KEY", drop_order: 2, min_width: 10 },
        Column { title: "BYTES", drop_order: 4, min_width: 10 },
        Column { title: "BODY", drop_order: 1, min_width: 16 },
    ];

    fn push_to(&self, table: &mut Table) -> usize {
        table.push(&[
            self.id().unwrap_or_default().as_bytes(),
            soap::op(self).unwrap_or_default().as_bytes(),
            self.key_bytes().map_or(&[], |key| key),
            self.body().len().to_string().as_bytes(),
            &soap::readable(self),
        ])
    }

    fn json(&self) -> json::JsonLine<'_> {
        self.into()
    }
}
