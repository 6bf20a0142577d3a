//! The handler with no broker, which shows what it allows.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering},
};

use anyhow::{Result, bail};
use contest::{Contender, Job, Load, Order, Sender};
use tokio::task::JoinSet;

use crate::lanes::until_handled;

pub struct Ceiling;

impl Sender for Ceiling {
    async fn send(&self, _: Order, _: Option<String>) -> Result<()> {
        bail!("there is no broker to send to")
    }
}

impl Contender for Ceiling {
    async fn sender(_: &Job) -> Result<impl Sender + use<>> {
        Ok(Self)
    }

    async fn consume(job: &Job) -> Result<()> {
        let tasks = match job.load.skewed {
            true => each_key_at_once(job.load),
            false => always_busy(job.load, job.concurrency),
        };
        tasks.join_all().await;
        Ok(())
    }
}

/// It ends when the hottest key does.
fn each_key_at_once(load: Load) -> JoinSet<()> {
    let mut keys = vec![Vec::new(); load.keys as usize];
    for order in (0..load.messages).map(|seq| Order::new(seq, load)) {
        keys[order.customer as usize].push(order);
    }
    let in_turn = |orders: Vec<Order>| async move {
        for order in &orders {
            until_handled(order).await;
        }
    };
    keys.into_iter().map(in_turn).collect()
}

/// The keys take turns, and are many more than the handlers, so none ever waits for its own.
fn always_busy(load: Load, handlers: usize) -> JoinSet<()> {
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
