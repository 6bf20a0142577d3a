//! The [`Receiver`] of a partitioned queue, which passes each call on to the partitions' receivers.
//!
//! It waits on all of them at once, and drops the other calls when one returns. So it relies on
//! `AmqpReceiver::receive` and `AmqpReceiver::recalled` being cancel-safe.

use std::{collections::BTreeMap, future::pending, mem, sync::Arc};

use futures_util::future::{BoxFuture, join_all, select_all, try_join_all};
use parking_lot::Mutex;
use tokio::{sync::Notify, task::JoinSet, time::Instant};
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{
        Delivery, Intent, Mark, Receipt, Receiver, ReceiverStatus, Room, Settlement, async_trait,
    },
};

use super::{
    DEFAULT_BUFFER, DEFAULT_BUFFER_BYTES, census, default_prefetch, layout, partition_of,
    prefetch_within, state::State, supervisor,
};
use crate::{
    address::Settings, connection::AmqpConnection, error::connection_closed,
    receiver::AmqpReceiver, topology::QueueRole,
};

/// What the receiver shares with its tasks.
pub(super) struct Shared {
    pub(super) state: Mutex<State>,
    /// Notified when a partition's receiver or phase changes, or its room opens.
    pub(super) changed: Notify,
}

impl Shared {
    /// Changes the state, and wakes all who wait on it.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    /// Waits until `condition` holds, and returns what it found.
    pub(super) async fn until<T>(&self, mut condition: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = condition(&mut self.state.lock()) {
                return found;
            }
            changed.await;
        }
    }
}

pub(crate) struct PartitionedReceiver {
    shared: Arc<Shared>,
    /// The supervisors and the census. They are aborted when this is dropped.
    tasks: Mutex<JoinSet<Result<()>>>,
}

/// A partition's index, and its receiver.
type Source = (usize, Arc<AmqpReceiver>);

impl PartitionedReceiver {
    pub(crate) async fn connect(settings: Arc<Settings>, mut intent: Intent) -> Result<Self> {
        let mut partitions = settings.split();
        let count = partitions.len();
        let connection = AmqpConnection::connect(&settings, "partitions").await?;
        layout::claim(&connection, &partitions[0]).await?;
        if intent.dead_letters {
            // This keeps the receivers from racing to create the queue. They report any error.
            _ = QueueRole::DeadLetters.ensure(&connection, &partitions[0]).await;
        }

        // Each partition gets an equal share of the buffer. An intent with no limits has zeros.
        let share =
            |limit: usize, default| (if limit == 0 { default } else { limit } / count).max(1);
        intent.buffer_messages = share(intent.buffer_messages, DEFAULT_BUFFER);
        intent.buffer_bytes = share(intent.buffer_bytes, DEFAULT_BUFFER_BYTES);
        let usual = settings.prefetch.unwrap_or(default_prefetch(count));
        let fitting = prefetch_within(intent.buffer_messages, usual.get());
        let has_small_prefetch = fitting < usual && !intent.moves;
        if has_small_prefetch {
            partitions.iter_mut().for_each(|partition| partition.prefetch = Some(fitting));
        }

        let partitions: Vec<_> = partitions.into_iter().map(Arc::new).collect();
        let connecting =
            partitions.iter().map(|it| AmqpReceiver::connect(Arc::clone(it), intent.clone()));
        let receivers = try_join_all(connecting).await?.into_iter().map(Arc::new);
        let named = partitions.iter().map(|partition| partition.queue.clone()).zip(receivers);
        let state =
            Mutex::new(State::new(named, intent.clone(), has_small_prefetch, Instant::now()));
        let shared = Arc::new(Shared { state, changed: Notify::new() });

        let mut tasks = JoinSet::new();
        for (index, partition) in partitions.iter().enumerate() {
            tasks.spawn(supervisor::run(
                Arc::clone(&shared),
                index,
                Arc::clone(partition),
                intent.clone(),
            ));
        }
        if intent.moves {
            _ = connection.close().await;
        } else {
            tasks.spawn(census::run(Arc::clone(&shared), connection, partitions));
        }
        Ok(Self { shared, tasks: Mutex::new(tasks) })
    }

    /// Sorts `items` by the receiver that `route` picks for each. Returns each receiver's items
    /// with their positions in `items`, and leaves out those with no receiver.
    fn group<T>(
        &self,
        items: &[T],
        route: impl Fn(&State, &T) -> Option<(usize, T)>,
    ) -> impl Iterator<Item = Group<T>> {
        let (state, mut groups) = (self.shared.state.lock(), BTreeMap::new());
        for (position, item) in items.iter().enumerate() {
            if let Some((index, item)) = route(&state, item)
                && let Some(receiver) = &state.partitions[index].receiver
            {
                let new = || Group {
                    receiver: Arc::clone(receiver),
                    positions: Vec::new(),
                    items: Vec::new(),
                };
                let group = groups.entry(index).or_insert_with(new);
                group.positions.push(position);
                group.items.push(item);
            }
        }
        groups.into_values()
    }

    /// Records which deliveries the core no longer holds.
    fn record_results(&self, batch: &[Settlement], results: &[Result<()>]) {
        let (mut state, now, mut needs_wake) = (self.shared.state.lock(), Instant::now(), false);
        for (settlement, result) in batch.iter().zip(results) {
            let Some(receipt) = settlement.receipt() else { continue };
            let index = state.index_of(receipt);
            // A partition with no room is full or is being handed over, and a task waits for both.
            needs_wake =
                needs_wake || state.is_draining || state.room_for(index, Room::new(1, 1)).is_none();
            let in_flight = &mut state.partitions[index].in_flight;
            match result {
                Ok(()) => in_flight.settle(receipt, settlement, now),
                Err(error) if error.kind() == ErrorKind::Stale => in_flight.remove(receipt),
                Err(_) => {}
            }
        }
        if needs_wake {
            self.shared.changed.notify_waiters();
        }
    }
}

/// The part of a batch that goes to one partition's receiver.
struct Group<T> {
    receiver: Arc<AmqpReceiver>,
    positions: Vec<usize>,
    items: Vec<T>,
}

/// Waits for the first of `calls` to return. They are polled in order.
async fn first_of<T>(calls: Vec<BoxFuture<'_, T>>) -> T {
    if calls.is_empty() { pending().await } else { select_all(calls).await.0 }
}

/// Returns the partition of a settlement, and the settlement with that partition's own receipt.
fn route_settlement(state: &State, settlement: &Settlement) -> Option<(usize, Settlement)> {
    let mut settlement = settlement.clone();
    let receipt = match &mut settlement {
        Settlement::Done(receipt)
        | Settlement::Release(receipt)
        | Settlement::Retry { receipt, .. }
        | Settlement::Hold { receipt, .. }
        | Settlement::DeadLetter { receipt: Some(receipt), .. } => receipt,
        // Any receiver can store a dead letter that acks nothing.
        Settlement::DeadLetter { copy, .. } => {
            let own = copy.key_bytes().map(|key| partition_of(key, state.partitions.len()));
            let own = own.filter(|&index| state.partitions[index].receiver.is_some());
            return Some((own.or_else(|| Some(state.receivers().next()?.0))?, settlement));
        }
    };
    let index = state.index_of(*receipt);
    *receipt = state.partitions[index].in_flight.inner(*receipt)?;
    Some((index, settlement))
}

#[async_trait]
impl Receiver for PartitionedReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        loop {
            let changed = self.shared.changed.notified();
            let calls = {
                let state = self.shared.state.lock();
                state.outage().map_or(Ok(()), Err)?;
                let call = |(index, receiver): (usize, &Arc<AmqpReceiver>)| {
                    let (room, receiver) = (state.room_for(index, room)?, Arc::clone(receiver));
                    Some(Box::pin(async move { (receiver.receive(room).await, (index, receiver)) })
                        as _)
                };
                state.receivers().filter_map(call).collect()
            };
            let (received, (index, receiver)): (Result<Vec<_>>, Source) = tokio::select! {
                biased;
                () = changed => continue,
                first = first_of(calls) => first,
            };
            let mut state = self.shared.state.lock();
            match received {
                _ if !state.is_current(index, &receiver) => {}
                Ok(mut deliveries) => {
                    if state.accept(index, &mut deliveries, Instant::now()) {
                        return Ok(deliveries);
                    }
                }
                Err(error) => state.lose(index, error),
            }
            self.shared.changed.notify_waiters();
        }
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        loop {
            let changed = self.shared.changed.notified();
            let calls = {
                let mut state = self.shared.state.lock();
                state.outage().map_or(Ok(()), Err)?;
                let recalls = state.take_recalls();
                if !recalls.is_empty() {
                    return Ok(recalls);
                }
                let call = |(index, receiver): (usize, &Arc<AmqpReceiver>)| {
                    let receiver = Arc::clone(receiver);
                    Box::pin(async move { (receiver.recalled().await, (index, receiver)) }) as _
                };
                state.receivers().map(call).collect()
            };
            let (recalled, (index, receiver)): (Result<_>, Source) = tokio::select! {
                biased;
                () = changed => continue,
                first = first_of(calls) => first,
            };
            self.shared.update(|state| match recalled {
                _ if !state.is_current(index, &receiver) => {}
                Ok(receipts) => state.recall(index, receipts),
                Err(error) => state.lose(index, error),
            });
        }
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let settling = self.group(batch, route_settlement).map(|group| async move {
            group.positions.into_iter().zip(group.receiver.settle(&group.items).await)
        });
        let mut results = vec![None; batch.len()];
        for (position, result) in join_all(settling).await.into_iter().flatten() {
            results[position] = Some(result);
        }
        let no_receiver = |settlement: &Settlement| match settlement.receipt() {
            Some(_) => Error::new(ErrorKind::Stale, "the partition's connection was lost"),
            None => connection_closed("store a dead letter"),
        };
        let results = results.into_iter().zip(batch);
        // A dead letter that acks nothing is never stale. If the core gave it up, it would never
        // settle the original, which would then count as in flight for ever.
        let is_stale = |it: &Result<()>| it.as_ref().is_err_and(|it| it.kind() == ErrorKind::Stale);
        let result = |(result, it): (Option<Result<()>>, _)| {
            result.filter(|result| !is_stale(result)).unwrap_or_else(|| Err(no_receiver(it)))
        };
        let results: Vec<_> = results.map(result).collect();
        self.record_results(batch, &results);
        results
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        let route = |state: &State, mark: &Mark| {
            let (index, mut mark) = (state.index_of(mark.receipt), mark.clone());
            // A message that was just dead-lettered is not in flight. No delivery has the tag zero.
            mark.receipt =
                state.partitions[index].in_flight.inner(mark.receipt).unwrap_or(Receipt(0));
            Some((index, mark))
        };
        let marking = self
            .group(marks, route)
            .map(|group| async move { group.receiver.mark(&group.items).await });
        join_all(marking).await.into_iter().collect()
    }

    fn status(&self) -> Option<ReceiverStatus> {
        Some(self.shared.state.lock().status(Instant::now()))
    }

    fn stop_intake(&self) {
        self.shared.update(|state| {
            state.is_draining = true;
            state.receivers().for_each(|(_, receiver)| receiver.stop_intake());
        });
    }

    async fn close(&self) -> Result<()> {
        self.shared.update(|state| (state.is_draining, state.is_closing) = (true, true));
        let tasks = mem::take(&mut *self.tasks.lock());
        tasks.join_all().await.into_iter().collect()
    }
}

impl Drop for PartitionedReceiver {
    fn drop(&mut self) {
        // The aborted tasks keep the state for a moment, and the broker must requeue at once.
        let mut state = self.shared.state.lock();
        state.is_closing = true;
        state.partitions.iter_mut().for_each(|partition| partition.receiver = None);
    }
}
