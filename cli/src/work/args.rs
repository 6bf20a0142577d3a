//! The arguments of `work`.

use std::{ffi::OsString, num::NonZeroU32, time::Duration};

use wirecall::Endpoint;

use crate::{
    address, duration,
    size::{self, Size},
};

/// The library's default for the bytes of the buffer, which `--buffer` does not change.
const BUFFER_BYTES: usize = 32 << 20;

const EXAMPLES: &str = "\
Examples:
  wirecall work net.sqlite:queues.db#orders -- ./ship-order --dry-run
  wirecall work net.amqp://localhost/scans --concurrency 4 --timeout 5m -- python3 ocr.py
  wirecall work net.amqp://localhost/mail --rate-limit 10/1s --circuit-breaker 5/30s -- ./deliver
  wirecall work net.amqp://localhost/orders --listen 127.0.0.1:9090 -- sh -c 'jq .id | ./ship'";

/// Run a program once for each message
///
/// COMMAND runs without a shell. It gets the body on standard input, and WIRECALL_ID, WIRECALL_OP,
/// WIRECALL_KEY and WIRECALL_ATTEMPT in its environment. Exit 0 is done, 65 a permanent fault, and
/// anything else a retry. The end of its standard error becomes the fault's text.
///
/// SIGINT or SIGTERM stops intake and lets running commands finish. A second one kills them.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[arg(help = address::HELP)]
    pub(super) address: String,

    /// How many commands run at once [default: 16]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=65_536))]
    pub(super) concurrency: Option<u32>,

    /// The most messages that the worker holds, but no fewer than the concurrency [default: 4096]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    buffer: Option<u32>,

    /// Dead-letter a message whose body is larger than this [default: 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    max_message_size: Option<Size>,

    /// How often a message is tried in all [default: 5]
    #[arg(long, value_name = "N")]
    attempts: Option<u32>,

    /// How often a message may kill this worker before it is dead-lettered; 0 is never [default: 3]
    #[arg(long, value_name = "N")]
    crashes: Option<u32>,

    /// The wait before a retry, which doubles from MIN to MAX [default: 1s..5m]
    #[arg(long, value_name = "MIN..MAX", value_parser = duration::parse_range)]
    backoff: Option<(Duration, Duration)>,

    /// Kill a command that runs for longer, and count it as a fault [default: no limit]
    #[arg(long, value_name = "D", value_parser = duration::parse_positive)]
    pub(super) timeout: Option<Duration>,

    /// Settle each message before it runs: none runs twice, and a crash loses those running
    #[arg(long)]
    at_most_once: bool,

    /// Drop the messages that would be dead-lettered
    #[arg(long)]
    discard: bool,

    /// Send dead letters to this address, on any broker [default: the queue's own]
    #[arg(long, value_name = "ADDRESS", conflicts_with = "discard")]
    pub(super) dead_letter_to: Option<String>,

    /// Keep a key blocked after its dead letter, until that is redriven or the key is skipped
    #[arg(long, conflicts_with_all = ["discard", "at_most_once"])]
    block_key_on_dead_letter: bool,

    /// Start at most N commands in each D, as in 100/1s [default: no limit]
    #[arg(long, value_name = "N/D", value_parser = parse_rate)]
    rate_limit: Option<(u32, Duration)>,

    /// After N faults in a row, pause, and try one message after each D, as in 5/30s
    #[arg(long, value_name = "N/D", value_parser = parse_rate)]
    circuit_breaker: Option<(u32, Duration)>,

    /// How long running commands have to finish at shutdown [default: 30s]
    #[arg(long, value_name = "D", value_parser = duration::parse)]
    drain: Option<Duration>,

    /// Serve /healthz, /readyz and /metrics here
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_socket)]
    pub(super) listen: Option<String>,

    /// The program, and its arguments
    #[arg(last = true, required = true)]
    pub(super) command: Vec<OsString>,
}

impl Args {
    /// Builds the endpoint, without the timeout. An attempt enforces the timeout itself, so that it
    /// can wait for its command to die and report what the command wrote.
    pub(super) fn endpoint(&self) -> Endpoint {
        let mut endpoint = Endpoint::new(&self.address);
        if let Some(commands) = self.concurrency {
            endpoint = endpoint.concurrency(commands as usize);
        }
        if let Some(messages) = self.buffer {
            endpoint = endpoint.buffer(messages as usize, BUFFER_BYTES);
        }
        if let Some(Size(bytes)) = self.max_message_size {
            endpoint = endpoint.max_message_size(bytes);
        }
        if let Some(attempts) = self.attempts {
            endpoint = endpoint.attempts(attempts);
        }
        if let Some(crashes) = self.crashes {
            endpoint = endpoint.crashes(crashes);
        }
        if let Some((min, max)) = self.backoff {
            endpoint = endpoint.backoff(min, max);
        }
        if let Some(deadline) = self.drain {
            endpoint = endpoint.drain(deadline);
        }
        if let Some((commands, period)) = self.rate_limit {
            endpoint = endpoint.rate_limit(commands, period);
        }
        if let Some((faults, pause)) = self.circuit_breaker {
            endpoint = endpoint.circuit_breaker(faults, pause);
        }
        if let Some(address) = &self.dead_letter_to {
            endpoint = endpoint.dead_letter_to(address);
        }
        if self.at_most_once {
            endpoint = endpoint.at_most_once();
        }
        if self.block_key_on_dead_letter {
            endpoint = endpoint.block_key_on_dead_letter();
        }
        if self.discard {
            endpoint = endpoint.discard();
        }
        endpoint
    }
}

fn parse_rate(text: &str) -> Result<(u32, Duration), &'static str> {
    const HINT: &str = "write a count from 1 and a duration, as in 10/30s";
    let (count, period) = text.split_once('/').ok_or(HINT)?;
    let count = count.trim().parse::<NonZeroU32>().map_err(|_| HINT)?;
    Ok((count.get(), duration::parse_positive(period.trim())?))
}

fn parse_socket(text: &str) -> Result<String, &'static str> {
    let in_host = |c: char| c.is_ascii_alphanumeric() || "-._[]:%".contains(c);
    let is_host = |host: &str| !host.is_empty() && host.chars().all(in_host);
    match text.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err("write a host and a port, as in 127.0.0.1:9090 or [::]:9090"),
    }
}
