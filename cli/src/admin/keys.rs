//! `wirecall keys`.

use std::collections::BTreeSet;

use clap::ArgGroup;
use serde::Serialize;
use wirecall::{
    Bytes,
    admin::{BlockedKey, KeyOutcome, Queue},
    transport,
};

use super::{
    connect, interruptible, json,
    key_args::{KeyArgs, name_keys},
    listing::{self, Row},
    table::{Column, Table},
    timestamp,
};
use crate::{
    address, failure::Failure, plural::Count, signals::Signals, stderr::note, stdout::print,
};

const EXAMPLES: &str = "\
Examples:
  wirecall keys list net.amqp://localhost/orders
  wirecall keys retry net.amqp://localhost/orders --all
  wirecall keys skip net.amqp://localhost/orders --key customer-7";

const LIST_EXAMPLES: &str = "\
Examples:
  wirecall keys list net.amqp://localhost/orders
  wirecall keys list net.amqp://localhost/orders --json | jq -r .error | sort | uniq -c";

const RETRY_EXAMPLES: &str = "\
Examples:
  wirecall keys retry net.amqp://localhost/orders --key customer-7 --key customer-9
  wirecall keys retry net.amqp://localhost/orders --all";

const SKIP_EXAMPLES: &str = "\
Examples:
  wirecall keys skip net.amqp://localhost/orders --key customer-7
  wirecall keys skip net.kafka://localhost/orders --key-base64 AAAABw==";

/// List, retry or skip the keys whose first message has failed
///
/// A key is blocked while its first message waits for a retry. Its later messages wait too.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the blocked keys, those with the most messages first
    #[command(after_help = LIST_EXAMPLES)]
    List {
        #[arg(help = address::HELP)]
        address: String,

        /// Print a line of JSON for each
        #[arg(long)]
        json: bool,
    },

    /// Run each key's first message now, without waiting out its back-off
    #[command(
        after_help = RETRY_EXAMPLES,
        group = ArgGroup::new("keys").args(["key", "key_base64", "all"]).multiple(true).required(true),
    )]
    Retry {
        #[arg(help = address::HELP)]
        address: String,

        #[command(flatten)]
        keys: KeyArgs,

        /// Every key that `keys list` shows
        #[arg(long, conflicts_with_all = ["key", "key_base64"])]
        all: bool,
    },

    /// Dead-letter each key's first message as `skipped`, so that the rest go on
    #[command(
        after_help = SKIP_EXAMPLES,
        group = ArgGroup::new("keys").args(["key", "key_base64"]).multiple(true).required(true),
    )]
    Skip {
        #[arg(help = address::HELP)]
        address: String,

        #[command(flatten)]
        keys: KeyArgs,
    },
}

pub(crate) async fn run(args: Args, mut signals: Signals) -> Result<(), Failure> {
    let signals = &mut signals;
    match args.command {
        Command::List { address, json } => {
            let queue = connect_for_keys(&address, signals).await?;
            let keys = interruptible(queue.blocked_keys(), signals).await?;
            if keys.is_empty() && !json {
                note("no key is blocked");
            }
            listing::show_all(&keys, json, signals).await
        }
        Command::Retry { address, all: true, .. } => {
            let queue = connect_for_keys(&address, signals).await?;
            let keys = interruptible(queue.blocked_keys(), signals).await?;
            let retrying = queue.retry_keys(keys.iter().map(|blocked| &blocked.key));
            // A key that has started to run since it was listed needs no retry, so it is no error.
            apply(retrying, "retried", signals).await.map(drop)
        }
        Command::Retry { address, keys, .. } => {
            let (queue, keys) = (connect_for_keys(&address, signals).await?, keys.iter().collect());
            check_outcomes(&keys, &apply(queue.retry_keys(&keys), "retried", signals).await?)
        }
        Command::Skip { address, keys } => {
            let (queue, keys) = (connect_for_keys(&address, signals).await?, keys.iter().collect());
            let skipping = queue.skip_keys(&keys);
            check_outcomes(&keys, &apply(skipping, "skipped the first message of", signals).await?)
        }
    }
}

/// Connects, and tells the user if the queue is of a kind in which no key is ever blocked.
async fn connect_for_keys(address: &str, signals: &mut Signals) -> Result<Queue, Failure> {
    let queue = connect(address, false, signals).await?;
    let address = address.parse()?;
    if transport::find(&address)?.capabilities(&address)?.unordered {
        note("this queue keeps no order, so a message that waits for a retry never blocks its key");
    }
    Ok(queue)
}

/// Runs a command, and prints for how many keys it has taken effect, or will.
async fn apply(
    command: impl Future<Output = wirecall::Result<Vec<KeyOutcome>>>,
    verb: &str,
    signals: &mut Signals,
) -> Result<Vec<KeyOutcome>, Failure> {
    let interrupted =
        || Failure::new("interrupted; `keys list` shows which keys are still blocked");
    let outcomes = signals.race(command).await.ok_or_else(interrupted)??;
    print(summary(verb, &outcomes), signals).await?;
    if outcomes.contains(&KeyOutcome::Requested) {
        note(
            "no worker has acted on the request yet; it is stored, and takes effect when one does",
        );
    }
    Ok(outcomes)
}

fn summary(verb: &str, outcomes: &[KeyOutcome]) -> String {
    let keys = |kind| Count(outcomes.iter().filter(|&&it| it == kind).count() as u64, "key");
    match (keys(KeyOutcome::Applied), keys(KeyOutcome::Requested)) {
        (applied, Count(0, _)) => format!("{verb} {applied}"),
        (Count(0, _), requested) => format!("requested for {requested}"),
        (applied, requested) => format!("{verb} {applied}, and requested for {requested}"),
    }
}

/// Fails if the command did nothing for a key that the user named.
fn check_outcomes(keys: &BTreeSet<&Bytes>, outcomes: &[KeyOutcome]) -> Result<(), Failure> {
    let problems = [
        (KeyOutcome::NotBlocked, "not blocked"),
        (KeyOutcome::InFlight, "in flight at a worker, so try again if the message fails"),
    ];
    let problems = problems.into_iter().filter_map(|(kind, text)| {
        let keys = keys.iter().zip(outcomes).filter(|&(_, &outcome)| outcome == kind);
        let keys: Vec<_> = keys.map(|(&key, _)| key).collect();
        let verb = if keys.len() == 1 { "is" } else { "are" };
        (!keys.is_empty()).then(|| format!("{} {verb} {text}", name_keys(&keys)))
    });
    match problems.collect::<Vec<_>>().join("; ") {
        text if text.is_empty() => Ok(()),
        text => Err(Failure::new(text)),
    }
}

impl Row for BlockedKey {
    const COLUMNS: &[Column] = &[
        Column { title: "KEY", drop_order: 0, min_width: 36 },
        Column { title: "WAITING", drop_order: 2, min_width: 10 },
        Column { title: "ATTEMPTS", drop_order: 4, min_width: 10 },
        Column { title: "DUE", drop_order: 3, min_width: 10 },
        Column { title: "ERROR", drop_order: 1, min_width: 16 },
    ];

    fn push_to(&self, table: &mut Table) -> usize {
        let due = if self.dead_lettered {
            Some("on redrive".into())
        } else {
            self.due.map(timestamp::due)
        };
        table.push(&[
            &self.key,
            self.waiting.map(|count| count.to_string()).unwrap_or_default().as_bytes(),
            self.attempts.to_string().as_bytes(),
            due.unwrap_or_default().as_bytes(),
            self.error.as_deref().unwrap_or_default().as_bytes(),
        ])
    }

    fn json(&self) -> impl Serialize {
        json::KeyLine::from(self)
    }
}

#[cfg(test)]
mod tests {
    use KeyOutcome::*;

    use super::*;

    #[test]
    fn a_command_that_is_only_requested_is_not_reported_as_done() {
        assert_eq!(summary("retried", &[Applied, NotBlocked]), "retried 1 key");
        assert_eq!(summary("retried", &[Requested, Requested]), "requested for 2 keys");
        assert_eq!(
            summary("retried", &[Requested, Applied]),
            "retried 1 key, and requested for 1 key"
        );
    }
}
