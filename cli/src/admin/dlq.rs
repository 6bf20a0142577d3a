//! `wirecall dlq`.

use std::num::NonZeroUsize;

use serde::Serialize;
use wirecall::{
    DeadLetter,
    admin::{DeadLetters, Transfer},
};

use super::{
    interruptible, json,
    listing::{self, Row},
    selection::{self, Selection},
    table::{Column, Table},
    timestamp,
    transfer::{self, TransferKind},
};
use crate::{address, failure::Failure, signals::Signals, soap, stderr::note};

const EXAMPLES: &str = "\
Examples:
  wirecall dlq list net.amqp://localhost/orders
  wirecall dlq redrive net.amqp://localhost/orders --reason exhausted
  wirecall dlq purge net.amqp://localhost/orders --until 30d --yes";

const LIST_EXAMPLES: &str = "\
Examples:
  wirecall dlq list net.amqp://localhost/orders --since 2h
  wirecall dlq list net.amqp://localhost/orders --op Orders.place --error 'timed out'
  wirecall dlq list net.amqp://localhost/orders --json | jq -r .error | sort | uniq -c
  wirecall dlq list net.amqp://localhost/orders --kept-in net.sqlite:failures.db#orders";

const REDRIVE_EXAMPLES: &str = "\
Examples:
  wirecall dlq redrive net.amqp://localhost/orders --reason exhausted
  wirecall dlq redrive net.amqp://localhost/orders --since 2026-03-14 --until 2026-03-15
  wirecall dlq redrive net.amqp://localhost/orders --id order-7 --to net.sqlite:debug.db#orders";

const PURGE_EXAMPLES: &str = "\
Examples:
  wirecall dlq purge net.amqp://localhost/orders --id order-7 --yes
  wirecall dlq purge net.amqp://localhost/orders --reason undecodable --until 30d --yes";

/// List, redrive or purge a queue's dead letters
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show dead letters, and leave them there
    #[command(after_help = LIST_EXAMPLES)]
    List {
        #[command(flatten)]
        filter: selection::Args,

        /// Show at most this many
        #[arg(long, value_name = "N")]
        limit: Option<NonZeroUsize>,

        /// Print a line of JSON for each, with its headers and its whole body
        #[arg(long)]
        json: bool,
    },

    /// Send dead letters to the queue's workers again, in order, with all their attempts
    ///
    /// Each is removed only once its copy is stored. It covers those that are there at its start,
    /// so it ends even if they fail again. One that blocks its key runs before the rest of the key.
    #[command(after_help = REDRIVE_EXAMPLES)]
    Redrive {
        #[command(flatten)]
        filter: selection::Args,

        /// Send them to this other queue, on any broker
        #[arg(long, value_name = "ADDRESS")]
        to: Option<String>,
    },

    /// Delete dead letters for good
    #[command(after_help = PURGE_EXAMPLES)]
    Purge {
        #[command(flatten)]
        filter: selection::Args,

        /// Confirm it; without this, nothing is deleted
        #[arg(long)]
        yes: bool,
    },
}

pub(crate) async fn run(args: Args, mut signals: Signals) -> Result<(), Failure> {
    let signals = &mut signals;
    match args.command {
        Command::List { filter, limit, json } => {
            list(filter, limit.map_or(usize::MAX, NonZeroUsize::get), json, signals).await
        }
        Command::Redrive { filter, to: None } => {
            run_transfer(
                filter,
                TransferKind::Redrive,
                async |letters| letters.redrive().await,
                signals,
            )
            .await
        }
        Command::Redrive { filter, to: Some(to) } => {
            address::check(&to)?;
            run_transfer(
                filter,
                TransferKind::Redrive,
                async |letters| letters.redrive_to(to).await,
                signals,
            )
            .await
        }
        Command::Purge { filter, yes: true } => {
            run_transfer(
                filter,
                TransferKind::Purge,
                async |letters| letters.purge().await,
                signals,
            )
            .await
        }
        Command::Purge { yes: false, .. } => Err(Failure::usage(
            "a purge deletes for good, so it needs --yes; `dlq list` shows what it would delete",
        )),
    }
}

async fn list(
    filter: selection::Args,
    limit: usize,
    json: bool,
    signals: &mut Signals,
) -> Result<(), Failure> {
    let selection = Selection::connect(filter, signals).await?;
    let letters = interruptible(selection.letters().list(), signals).await?;
    let mut ids = selection.ids();
    let shown =
        listing::show(letters, json, limit, |letter| ids.mark_seen(letter), signals).await?;
    // A listing that was cut short cannot tell which ids are missing.
    let Some(count) = shown.filter(|&count| count < limit) else { return Ok(()) };
    ids.check()?;
    if count == 0 && !json {
        note("no dead letter was found");
    }
    Ok(())
}

async fn run_transfer(
    filter: selection::Args,
    kind: TransferKind,
    start: impl AsyncFnOnce(DeadLetters<'_>) -> wirecall::Result<Transfer>,
    signals: &mut Signals,
) -> Result<(), Failure> {
    let selection = Selection::connect(filter, signals).await?;
    let transfer = interruptible(start(selection.letters()), signals).await?;
    transfer::run(transfer, kind, signals).await
}

impl Row for DeadLetter {
    const COLUMNS: &[Column] = &[
        Column { title: "ID", drop_order: 0, min_width: 48 },
        Column { title: "AGE", drop_order: 3, min_width: 6 },
        Column { title: "REASON", drop_order: 2, min_width: 17 },
        Column { title: "ATTEMPTS", drop_order: 6, min_width: 10 },
        Column { title: "OP", drop_order: 4, min_width: 16 },
        Column { title: "KEY", drop_order: 5, min_width: 12 },
        Column { title: "ERROR", drop_order: 1, min_width: 24 },
        Column { title: "BODY", drop_order: 7, min_width: 24 },
    ];

    fn push_to(&self, table: &mut Table) -> usize {
        let (message, at) = (self.message(), self.at());
        let age = at.map(|at| timestamp::age(at.elapsed().unwrap_or_default()));
        table.push(&[
            message.id().unwrap_or_default().as_bytes(),
            age.unwrap_or_default().as_bytes(),
            self.reason().to_string().as_bytes(),
            self.attempts().to_string().as_bytes(),
            soap::op(message).unwrap_or_default().as_bytes(),
            message.key_bytes().map_or(&[], |key| key),
            self.error().as_bytes(),
            &soap::readable(message),
        ])
    }

    fn json(&self) -> impl Serialize {
        json::JsonLine::from(self)
    }
}
