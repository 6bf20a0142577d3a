//! The operator's commands: [`stats`], [`peek`], [`dlq`] and [`moving`].
//!
//! Those that look go through [`listing`], as a [`table`] or as [`json`]. Those that change a queue
//! go through [`transfer`].

mod cell;
pub(crate) mod dlq;
mod json;
mod listing;
mod moment;
pub(crate) mod moving;
pub(crate) mod peek;
mod selection;
pub(crate) mod stats;
mod table;
mod transfer;

use wirecall::admin::Queue;

use crate::{address, failure::Failure, signals::Signals};

const FORCE_HELP: &str = "Go ahead on a broker where looking affects the messages";

async fn connect(address: &str, force: bool, signals: &mut Signals) -> Result<Queue, Failure> {
    address::check(address)?;
    let queue = prepare(Queue::connect(address), signals).await?;
    Ok(if force { queue.force() } else { queue })
}

/// Takes a step that changes nothing, and so can be dropped at a signal.
async fn prepare<T>(
    step: impl Future<Output = wirecall::Result<T>>,
    signals: &mut Signals,
) -> Result<T, Failure> {
    Ok(signals.race(step).await.ok_or_else(|| Failure::new("interrupted before it began"))??)
}
