//! Counts, scans and removes messages for the operator's tools.

use std::{collections::HashSet, sync::Arc, vec};

use tokio::time::Instant;
use wirecall_core::{
    Message, Result,
    admin::Stats,
    transport::{Admin, Found, Receipt, Scan, Search, Sender, async_trait},
};

use crate::{
    address::Settings,
    sender::MemorySender,
    topology::{self, SharedQueue},
};

pub(crate) struct MemoryAdmin {
    queue: Arc<SharedQueue>,
    dead_letters: Arc<SharedQueue>,
    capacity: usize,
}

impl MemoryAdmin {
    pub(crate) fn open(settings: Settings) -> Result<Self> {
        let dead_letters = topology::dead_letters(&settings.name);
        let capacity = settings.capacity;
        Ok(Self {
            queue: topology::open(&Settings { provision: false, ..settings })?,
            dead_letters,
            capacity,
        })
    }
}

#[async_trait]
impl Admin for MemoryAdmin {
    async fn stats(&self) -> Result<Stats> {
        let (mut stats, now) = (Stats::default(), Instant::now());
        stats.dead = Some(self.dead_letters.state.lock().len() as u64);
        let queue = self.queue.state.lock();
        let waiting = queue.waiting().count();
        let delayed =
            queue.waiting().filter(|(_, _, due)| due.is_some_and(|due| due > now)).count();
        [stats.ready, stats.in_flight, stats.delayed] =
            [waiting - delayed, queue.len() - waiting, delayed].map(|count| Some(count as u64));
        Ok(stats)
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        let queue = Arc::clone(if search.dead_letters { &self.dead_letters } else { &self.queue });
        let state = queue.state.lock();
        let mut remaining: Vec<_> =
            state.waiting().map(|(position, message, _)| (position, Arc::clone(message))).collect();
        drop(state);
        remaining.sort_by_key(|(position, _)| *position);
        Ok(Box::new(MemoryScan {
            queue,
            total: remaining.len() as u64,
            remaining: remaining.into_iter(),
        }))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(MemorySender { queue: Arc::clone(&self.queue), capacity: self.capacity }))
    }
}

struct MemoryScan {
    queue: Arc<SharedQueue>,
    total: u64,
    /// The messages that are still to be scanned, each with its position in the queue.
    remaining: vec::IntoIter<(u64, Arc<Message>)>,
}

#[async_trait]
impl Scan for MemoryScan {
    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    async fn next(&mut self, limit: usize) -> Result<Vec<Found>> {
        let next = self.remaining.by_ref().take(limit);
        Ok(next
            .map(|(position, message)| Found::new(Receipt(position), Message::clone(&message)))
            .collect())
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let positions: HashSet<_> = receipts.iter().map(|receipt| receipt.0).collect();
        self.queue.state.lock().remove_waiting(&positions);
        self.queue.changed.notify_waiters();
        Ok(())
    }

    async fn close(&mut self) -> Result<()> {
        Ok(())
    }
}
