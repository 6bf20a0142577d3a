//! `wirecall queues`.

use serde::Serialize;
use wirecall::admin::{self, ListedQueue};

use super::{
    interruptible,
    listing::{self, Row},
    table::{Column, Table},
};
use crate::{failure::Failure, signals::Signals, stderr::note};

const EXAMPLES: &str = "\
Examples:
  wirecall queues net.sqlite:queues.db
  wirecall queues net.kafka://localhost/orders --json | jq -r .address | xargs -n1 wirecall stats";

/// List the queues beside this one, where the broker can list them
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Any queue in the file, cluster or account; it need not exist
    address: String,

    /// Print a line of JSON for each
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(args: Args, mut signals: Signals) -> Result<(), Failure> {
    let queues = interruptible(admin::queues(&args.address), &mut signals).await?;
    if queues.is_empty() && !args.json {
        note("no queue was found");
    }
    listing::show_all(&queues, args.json, &mut signals).await
}

impl Row for ListedQueue {
    const COLUMNS: &[Column] = &[
        Column { title: "NAME", drop_order: 0, min_width: 80 },
        Column { title: "ADDRESS", drop_order: 1, min_width: 24 },
    ];

    fn push_to(&self, table: &mut Table) -> usize {
        table.push(&[self.name.as_bytes(), self.address.as_bytes()])
    }

    fn json(&self) -> impl Serialize {
        self
    }
}
