//! Runs the handler with no broker, which gives an upper bound on any subject's rate.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering},
};

use anyhow::{Result, bail};
use harness::{Job, Load, Order, Sender, Subject};
use tokio::task::JoinSet;

use crate::key_queues::until_handled;

pub struct HandlerOnly;

impl Sender for HandlerOnly {
    async fn send(&self, _: Order, _: Option<String>) -> Result<()> {
        bail!("there is no broker to send to")
    }
}

impl Subject for HandlerOnly {
    async fn sender(_: &Job) -> Result<impl Sender + use<>> {
        Ok(Self)
    }

    async fn consume(job: &Job) -> Result<()> {
        let tasks = match job.load.skewed {
            true => task_per_key(job.load),
            false => task_pool(job.load, job.concurrency),
        };
        tasks.join_all().await;
        Ok(())
    }
}

/// Runs every key in a task of its own, so the run ends when the key with the most messages does.
fn task_per_key(load: Load) -> JoinSet<()> {
    let mut keys = vec![Vec::new(); load.keys as usize];
    for order in (0..load.messages).map(|seq| Order::new(seq, load)) {
        keys[order.customer as usize].push(order);
    }
    let in_order = |orders: Vec<Order>| async move {
        for order in &orders {
            until_handled(order).await;
        }
    };
    keys.into_iter().map(in_order).collect()
}

/// Runs `handlers` tasks that take the next message in turn. Keys are assigned round-robin and far
/// outnumber the tasks, so no message waits for an earlier one of its key.
fn task_pool(load: Load, handlers: usize) -> JoinSet<()> {
    let next = Arc::new(AtomicU32::new(0));
    let busy = |next: Arc<AtomicU32>| async move {
        loop {
            let seq = next.fetch_add(1, Ordering::Relaxed);
            if seq >= load.messages {
                return;
            }
            until_handled(&Order { customer: seq % load.keys, ..Order::new(seq, load) }).await;
        }
    };
    (0..handlers).map(|_| busy(Arc::clone(&next))).collect()
}
