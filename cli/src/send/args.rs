//! The arguments of `send`.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::ArgGroup;

use crate::{
    address, duration,
    size::{self, Size},
};

const EXAMPLES: &str = "\
Examples:
  wirecall send net.sqlite:queues.db#orders --op Orders.cancel '{\"id\":7,\"reason\":\"late\"}'
  wirecall send net.amqp://localhost/scans --header content-type=image/png --file scan.png
  wirecall send net.amqp://localhost/orders --key-field customer --lines orders.jsonl
  tail -f app.log | wirecall send net.sqlite:queues.db#log --lines -";

/// Send a message, or one for each line of a file
///
/// Exit 0 means that the broker has stored every message. It prints the id of a single message, or
/// the count for --lines.
#[derive(clap::Args)]
#[command(
    override_usage = "wirecall send [OPTIONS] <ADDRESS> <BODY | --file <F> | --lines <F>>",
    after_help = EXAMPLES,
    group = ArgGroup::new("input").required(true),
)]
pub(crate) struct Args {
    #[arg(help = address::HELP)]
    pub(super) address: String,

    /// The body, byte for byte
    #[arg(group = "input", allow_negative_numbers = true)]
    pub(super) body: Option<OsString>,

    /// Send this file as one message, byte for byte; - is standard input
    #[arg(long, group = "input", value_name = "F")]
    pub(super) file: Option<PathBuf>,

    /// Send each line of this text file as a message, in order; - is standard input
    #[arg(long, group = "input", value_name = "F")]
    pub(super) lines: Option<PathBuf>,

    /// The operation, such as Orders.place
    #[arg(long)]
    pub(super) op: Option<String>,

    /// The key; messages with one key run one at a time, in order
    #[arg(long, value_name = "K", allow_negative_numbers = true)]
    pub(super) key: Option<OsString>,

    /// Take each key from this field of the JSON body
    #[arg(long, value_name = "NAME", conflicts_with = "key")]
    pub(super) key_field: Option<String>,

    /// Add a header; may be repeated
    #[arg(long = "header", value_name = "K=V", value_parser = parse_header)]
    pub(super) headers: Vec<(String, String)>,

    /// Keep the message from running for this long, such as 30s
    #[arg(long, value_name = "D", value_parser = duration::parse)]
    pub(super) delay: Option<Duration>,

    /// Refuse a body that is larger than this; the broker may have a lower limit
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "16MiB")]
    pub(super) max_message_size: Size,
}

pub(crate) fn parse_header(text: &str) -> Result<(String, String), &'static str> {
    let header = text.split_once('=').filter(|(name, _)| !name.is_empty());
    let (name, value) = header.ok_or("write a name and a value, as in tenant=7")?;
    Ok((name.into(), value.into()))
}
