//! The `wirecall` command. `docs/command-line.md` is its manual.

mod address;
mod admin;
mod call;
mod completions;
mod duration;
mod failure;
mod logs;
mod plural;
mod provision;
mod send;
mod signals;
mod size;
mod soap;
mod stderr;
mod stdout;
mod terminal;
#[cfg(feature = "otel")]
mod traces;
mod usage;
mod work;

use std::{env, io::Write, process::ExitCode};

use clap::{Parser, Subcommand};

use crate::{failure::Failure, signals::Signals, stderr::Stderr};

const EXAMPLES: &str = "\
Examples:
  wirecall send net.sqlite:queues.db#orders '{\"id\":7}'
  wirecall work net.sqlite:queues.db#orders -- ./ship-order
  wirecall stats net.amqp://localhost/orders --watch
  wirecall keys list net.amqp://localhost/orders
  wirecall dlq redrive net.amqp://localhost/orders --since 2h

Data goes to standard output, and logs to standard error; RUST_LOG sets their level.
Exit 0 is success, 1 a failure, 2 wrong usage.";

/// Send messages, make any program a worker, inspect and redrive queues, or call a service
// No arguments derive `Debug`, since an address may hold a password.
#[derive(Parser)]
#[command(name = "wirecall", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Send(send::Args),
    Work(work::Args),
    Provision(provision::Args),
    Queues(admin::queues::Args),
    Stats(admin::stats::Args),
    Peek(admin::peek::Args),
    Keys(admin::keys::Args),
    Dlq(admin::dlq::Args),
    Move(admin::move_queue::Args),
    Call(call::Args),
    Completions(completions::Args),
}

fn main() -> ExitCode {
    let code = start().unwrap_or_else(Failure::report);
    _ = Stderr.flush();
    code
}

fn start() -> Result<ExitCode, Failure> {
    // One thread is enough, since all blocking work goes to the blocking pool.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| Failure::new(format!("cannot start: {error}")))?;
    let code = runtime.block_on(run());
    // A read or a write on a standard stream may never return.
    runtime.shutdown_background();
    code
}

async fn run() -> Result<ExitCode, Failure> {
    let signals = Signals::listen()?;
    // The reaper is not a subcommand, since clap would suggest even a hidden one.
    if env::args_os().nth(1).is_some_and(|first| first == work::reaper::ARGUMENT) {
        work::reaper::run();
        return Ok(ExitCode::SUCCESS);
    }
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return Ok(usage::report(error)),
    };
    let _flushed_at_exit = logs::init();
    match cli.command {
        Command::Send(args) => send::run(args, signals).await?,
        Command::Work(args) => work::run(args, signals).await?,
        Command::Provision(args) => provision::run(args, signals).await?,
        Command::Queues(args) => admin::queues::run(args, signals).await?,
        Command::Stats(args) => admin::stats::run(args, signals).await?,
        Command::Peek(args) => admin::peek::run(args, signals).await?,
        Command::Keys(args) => admin::keys::run(args, signals).await?,
        Command::Dlq(args) => admin::dlq::run(args, signals).await?,
        Command::Move(args) => admin::move_queue::run(args, signals).await?,
        Command::Call(args) => call::run(args, signals).await?,
        Command::Completions(args) => {
            completions::run(args, <Cli as clap::CommandFactory>::command(), signals).await?
        }
    }
    Ok(ExitCode::SUCCESS)
}
