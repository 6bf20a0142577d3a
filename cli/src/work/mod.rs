//! `wirecall work`.
//!
//! Each [`attempt`] starts the [`program`] in a [`process_group`] with the message's
//! [`environment`], forwards its [`output`], and keeps the [`tail`] of its standard error. If the
//! worker is killed, the [`reaper`] kills the running commands.

mod args;
mod attempt;
mod environment;
mod open_files;
mod output;
mod process_group;
mod program;
pub(crate) mod reaper;
mod tail;

use std::sync::Arc;

pub(crate) use args::Args;
use attempt::Runner;
use output::Stdout;
use program::Program;
use reaper::Reaper;
use wirecall::{Host, Listener, Running};

use crate::{address, failure::Failure, signals::Signals};

pub(crate) async fn run(args: Args, mut signals: Signals) -> Result<(), Failure> {
    address::check(&args.address)?;
    if let Some(dead_letters) = &args.dead_letter_to {
        address::check(dead_letters)?;
    }
    let program = Program::find(&args.command)?;
    if let Some(commands) = args.concurrency {
        open_files::raise_limit_for(commands)?;
    }
    let (reaper, stdout) = (Arc::new(Reaper::start()?), Arc::new(Stdout::default()));
    let runner = Arc::new(Runner {
        program,
        timeout: args.timeout,
        reaper: Arc::clone(&reaper),
        stdout: Arc::clone(&stdout),
    });
    let handler = wirecall::raw(move |cx| Arc::clone(&runner).attempt(cx));

    let starting = async {
        let listener = match &args.listen {
            Some(socket) => Some(Listener::bind(socket).await?),
            None => None,
        };
        let running = Host::new().serve(args.endpoint(), handler).start().await?;
        if let Some(listener) = &listener {
            listener.watch(running.handle());
        }
        Ok::<_, Failure>((running, listener))
    };
    let result = match signals.race(starting).await {
        Some(Ok((running, _listener))) => serve(running, signals, &stdout).await,
        Some(Err(failure)) => Err(failure),
        None => Ok(()),
    };
    reaper.stop();
    result
}

/// Runs until a signal comes or standard output breaks, and then drains.
async fn serve(mut running: Running, mut signals: Signals, stdout: &Stdout) -> Result<(), Failure> {
    let ended = tokio::select! {
        error = running.failed() => Err(error),
        () = signals.next() => Ok(()),
        () = stdout.broken() => Ok(()),
    };
    tracing::info!("draining; a second signal kills the commands that are running");
    ended.and(running.shutdown_until(signals.next()).await)?;
    stdout.check().map_err(Failure::new)
}
