//! The operator's commands: [`queues`], [`stats`], [`peek`], [`keys`], [`dlq`] and [`move_queue`].
//!
//! Commands that list messages print them through [`listing`], as a [`table`] or as [`json`].
//! Commands that change a queue run a [`transfer`].

mod cell;
pub(crate) mod dlq;
mod json;
mod key_args;
pub(crate) mod keys;
mod listing;
pub(crate) mod move_queue;
pub(crate) mod peek;
pub(crate) mod queues;
mod selection;
pub(crate) mod stats;
mod table;
mod timestamp;
mod transfer;

use wirecall::admin::Queue;

use crate::{address, failure::Failure, signals::Signals};

const FORCE_HELP: &str = "Go ahead even if reading the messages affects them on this broker";

async fn connect(address: &str, force: bool, signals: &mut Signals) -> Result<Queue, Failure> {
    address::check(address)?;
    let queue = interruptible(Queue::connect(address), signals).await?;
    Ok(if force { queue.force() } else { queue })
}

/// Runs a step that changes nothing, and so can safely be dropped when a signal arrives.
async fn interruptible<T>(
    step: impl Future<Output = wirecall::Result<T>>,
    signals: &mut Signals,
) -> Result<T, Failure> {
    Ok(signals.race(step).await.ok_or_else(|| Failure::new("interrupted before it began"))??)
}
