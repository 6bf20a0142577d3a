//! The arguments that select dead letters.

use std::{collections::BTreeSet, time::SystemTime};

use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use wirecall::{
    DeadLetter, Reason,
    admin::{DeadLetters, Queue, Transfer},
};

use super::{FORCE_HELP, connect, key_args::KeyArgs, timestamp};
use crate::{address, failure::Failure, signals::Signals, soap, terminal::redacted};

const REASONS: [&str; 11] = [
    "exhausted",
    "rejected",
    "undecodable",
    "unknown-operation",
    "too-large",
    "crashed",
    "newer-format",
    "expired",
    "overflow",
    "unknown",
    "skipped",
];

#[derive(clap::Args)]
pub(super) struct Args {
    #[arg(help = address::HELP)]
    address: String,

    /// Only the one with this id; may be repeated
    #[arg(long = "id", value_name = "ID", allow_negative_numbers = true)]
    ids: Vec<String>,

    #[command(flatten)]
    keys: KeyArgs,

    /// Only those of this operation, such as Orders.place
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    op: Option<String>,

    /// Only those whose error contains this text
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new())]
    error: Option<String>,

    /// Only those with this reason
    #[arg(
        long,
        value_name = "R",
        value_parser = PossibleValuesParser::new(REASONS).try_map(|name| name.parse::<Reason>()),
    )]
    reason: Option<Reason>,

    /// Only those that failed at this time or later: 2h (ago), 2026-03-14 (UTC) or RFC 3339
    #[arg(long, value_name = "TIME", value_parser = timestamp::parse)]
    since: Option<SystemTime>,

    /// Only those that failed before this time
    #[arg(long, value_name = "TIME", value_parser = timestamp::parse)]
    until: Option<SystemTime>,

    /// The dead letters are all that is in this other queue, and not in the usual place
    #[arg(long, value_name = "ADDRESS")]
    kept_in: Option<String>,

    #[arg(long, help = FORCE_HELP)]
    force: bool,
}

/// The arguments, with their queues connected.
pub(super) struct Selection {
    args: Args,
    queue: Queue,
    kept_in: Option<Queue>,
}

impl Selection {
    pub(super) async fn connect(args: Args, signals: &mut Signals) -> Result<Self, Failure> {
        if args.since.zip(args.until).is_some_and(|(since, until)| since >= until) {
            let text = "--since must be earlier than --until, as in --since 2d --until 1d";
            return Err(Failure::usage(text));
        }
        let kept_in = match &args.kept_in {
            Some(address) => Some(connect(address, args.force, signals).await?),
            None => None,
        };
        Ok(Self { queue: connect(&args.address, args.force, signals).await?, kept_in, args })
    }

    pub(super) fn letters(&self) -> DeadLetters<'_> {
        let Args { ids, keys, op, error, reason, since, until, .. } = &self.args;
        let letters = ids.iter().fold(self.queue.dead_letters(), DeadLetters::id);
        let letters = keys.iter().fold(letters, DeadLetters::key);
        // `DeadLetters::op` would miss the operation that a listing takes from a SOAP action.
        let letters = op.iter().cloned().fold(letters, |letters, op| {
            letters.matching(move |letter| soap::op(letter.message()).is_some_and(|it| it == op))
        });
        let letters = error.iter().fold(letters, DeadLetters::error);
        let letters = reason.iter().copied().fold(letters, DeadLetters::reason);
        let letters = since.iter().copied().fold(letters, DeadLetters::since);
        let letters = until.iter().copied().fold(letters, DeadLetters::until);
        self.kept_in.iter().fold(letters, DeadLetters::kept_in)
    }

    pub(super) fn ids(&self) -> UnmatchedIds<'_> {
        UnmatchedIds(self.args.ids.iter().map(String::as_str).collect())
    }
}

/// The `--id`s that no dead letter has matched so far.
pub(super) struct UnmatchedIds<'a>(BTreeSet<&'a str>);

impl<'a> UnmatchedIds<'a> {
    pub(super) fn of(transfer: &'a Transfer) -> Self {
        Self(transfer.unmatched_ids().collect())
    }

    pub(super) fn mark_seen(&mut self, letter: &DeadLetter) {
        letter.message().id().inspect(|id| _ = self.0.remove(*id));
    }

    /// Fails if any id is still unmatched.
    pub(super) fn check(self) -> Result<(), Failure> {
        if self.0.is_empty() {
            return Ok(());
        }
        let ids: Vec<_> =
            self.0.into_iter().map(|id| format!("`{}`", redacted(id.as_ref()))).collect();
        Err(Failure::new(format!("no dead letter matched --id {}", ids.join(", "))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reasons_are_those_that_the_library_knows() {
        let known = "?".parse::<Reason>().unwrap_err().to_string();
        assert!(known.ends_with(&format!("one of `{}`", REASONS.join("`, `"))), "{known}");
    }
}
