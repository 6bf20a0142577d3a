use std::{collections::HashSet, sync::Arc, vec};

use tokio::time::Instant;
use wirecall_core::{
    Message, Result,
    admin::Stats,
    transport::{Admin, Found, Receipt, Scan, Search, Sender, async_trait},
};

use crate::{
    address::Place,
    sender::MemorySender,
    topology::{self, SharedQueue},
};

pub(crate) struct MemoryAdmin {
    queue: Arc<SharedQueue>,
    dead_letters: Arc<SharedQueue>,
    capacity: usize,
}

impl MemoryAdmin {
    pub(crate) fn open(place: Place) -> Result<Self> {
        let dead_letters = topology::dead_letters(&place.name);
        let capacity = place.capacity;
        Ok(Self {
            queue: topology::open(&Place { provision: false, ..place })?,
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
        let mut rest: Vec<_> =
            state.waiting().map(|(place, it, _)| (place, Arc::clone(it))).collect();
        drop(state);
        rest.sort_by_key(|(place, _)| *place);
        Ok(Box::new(MemoryScan { queue, total: rest.len() as u64, rest: rest.into_iter() }))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(MemorySender { queue: Arc::clone(&self.queue), capacity: self.capacity }))
    }
}

struct MemoryScan {
    queue: Arc<SharedQueue>,
    total: u64,
    /// Each message, by its place.
    rest: vec::IntoIter<(u64, Arc<Message>)>,
}

#[async_trait]
impl Scan for MemoryScan {
    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    async fn next(&mut self, most: usize) -> Result<Vec<Found>> {
        let next = self.rest.by_ref().take(most);
        Ok(next
            .map(|(place, message)| Found::new(Receipt(place), Message::clone(&message)))
            .collect())
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let places: HashSet<_> = receipts.iter().map(|receipt| receipt.0).collect();
        self.queue.state.lock().take_out(&places);
        self.queue.changed.notify_waiters();
        Ok(())
    }

    async fn close(&mut self) -> Result<()> {
        Ok(())
    }
}
