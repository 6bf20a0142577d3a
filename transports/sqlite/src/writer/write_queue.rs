//! The queue in which calls wait for the writer thread.
//!
//! A send joins the queue when it is first polled, and leaves it if its future is dropped. So the
//! queue holds only messages that waiting callers hold anyway. The writer thread takes one bounded
//! batch at a time from the front. This gives back-pressure that, unlike a semaphore, cannot
//! reorder sends.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use tokio::sync::{SetOnce, oneshot};
use wirecall_core::{
    Error, Message, Result,
    transport::{Delivery, Extent, Mark, Room, Settlement},
};

use crate::{address::Settings, store::Consumer, topology::QueueId, wire};

/// A batch takes no more sends once they reach either limit. Its other requests are counted
/// separately against the same limits, so that a flood of sends cannot hold up the workers.
pub(crate) const MAX_BATCH_COUNT: usize = 1024;
const MAX_BATCH_BYTES: usize = 4 * 1024 * 1024;

pub(crate) type Reply<T> = oneshot::Sender<T>;

/// A message to be stored, with the queue and the limit of its sender.
pub(crate) struct SendRequest {
    pub(crate) queue: QueueId,
    pub(crate) message: Message,
    pub(crate) delay: Duration,
    pub(crate) max_size: Option<u64>,
}

/// Any call other than a send. A receiver has only a few of these in progress at a time.
pub(crate) enum Request {
    Open(Settings, Extent, Reply<Result<QueueId>>),
    Receive(Arc<Consumer>, Room, Reply<Result<Vec<Delivery>>>),
    Settle(Arc<Consumer>, Vec<Settlement>, Reply<Vec<Result<()>>>),
    Mark(Arc<Consumer>, Vec<Mark>, Reply<Result<()>>),
    Close(Arc<Consumer>, Reply<Result<()>>),
}

/// The calls that the writer thread serves together.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) sends: Vec<(SendRequest, Reply<Result<()>>)>,
    pub(crate) requests: Vec<Request>,
}

#[derive(Default)]
pub(crate) struct WriteQueue {
    pending: Mutex<PendingCalls>,
    wake_writer: Condvar,
    /// Why the writer thread has ended.
    closed: SetOnce<Error>,
}

#[derive(Default)]
struct PendingCalls {
    /// The sends by sequence number, so that a cancelled send can be removed from the middle.
    sends: BTreeMap<u64, (SendRequest, Reply<Result<()>>)>,
    next_sequence: u64,
    requests: VecDeque<Request>,
    /// Whether the queue has stopped accepting calls.
    stopped: bool,
}

impl WriteQueue {
    /// Queues a send, and waits until it is committed or has failed.
    pub(crate) async fn send(&self, send: SendRequest) -> Result<()> {
        let (reply, response) = oneshot::channel();
        let sequence = {
            let mut pending = self.pending.lock();
            let sequence = pending.next_sequence;
            pending.next_sequence += 1;
            if pending.stopped {
                drop(reply);
            } else {
                pending.sends.insert(sequence, (send, reply));
            }
            sequence
        };
        self.wake_writer.notify_one();

        let guard = RemoveOnDrop { write_queue: self, sequence };
        let result = self.wait_for_reply(response).await;
        // The send has left the queue, so skip the guard and the lock that it would take.
        std::mem::forget(guard);
        result?
    }

    /// Queues a request, and waits for its reply. Fails only if the writer thread has ended.
    pub(crate) async fn request<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T> {
        let (reply, response) = oneshot::channel();
        self.push(request(reply));
        self.wait_for_reply(response).await
    }

    /// Queues a request, and does not wait for its reply.
    pub(crate) fn request_without_reply<T>(&self, request: impl FnOnce(Reply<T>) -> Request) {
        self.push(request(oneshot::channel().0));
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.initialized()
    }

    /// Waits until the writer thread has ended, and returns the reason.
    pub(crate) async fn closed(&self) -> Error {
        self.closed.wait().await.clone()
    }

    /// Waits for calls until `deadline`, and returns a batch, which may be empty. Returns `None`
    /// once the queue has stopped accepting calls and has none left.
    pub(super) fn take_batch(&self, deadline: Instant) -> Option<Batch> {
        let mut pending = self.pending.lock();
        self.wake_writer.wait_while_until(
            &mut pending,
            |pending| pending.is_empty() && !pending.stopped,
            deadline,
        );
        if pending.stopped && pending.is_empty() {
            return None;
        }
        let sends = take_within_limits(
            || pending.sends.pop_first().map(|(_, send)| send),
            |(send, _)| (1, wire::size(&send.message)),
        );
        Some(Batch {
            sends,
            requests: take_within_limits(|| pending.requests.pop_front(), Request::size),
        })
    }

    /// Accepts no more calls. The writer thread serves those that are queued, and then ends.
    pub(super) fn stop_accepting(&self) {
        self.pending.lock().stopped = true;
        self.wake_writer.notify_one();
    }

    /// Fails every queued call and every later call. If this is called twice, the first reason is
    /// kept.
    pub(super) fn fail_all(&self, reason: Error) {
        let _ = self.closed.set(reason);
        *self.pending.lock() = PendingCalls { stopped: true, ..PendingCalls::default() };
    }

    fn push(&self, request: Request) {
        let mut pending = self.pending.lock();
        if !pending.stopped {
            pending.requests.push_back(request);
            self.wake_writer.notify_one();
        }
    }

    async fn wait_for_reply<T>(&self, response: oneshot::Receiver<T>) -> Result<T> {
        match response.await {
            Ok(response) => Ok(response),
            Err(_) => Err(self.closed().await),
        }
    }
}

impl PendingCalls {
    fn is_empty(&self) -> bool {
        self.sends.is_empty() && self.requests.is_empty()
    }
}

impl Request {
    /// The number of messages that the request will write, and their bytes.
    fn size(&self) -> (usize, usize) {
        let Self::Settle(_, settlements, _) = self else { return (1, 0) };
        let copies = settlements.iter().map(|settlement| match settlement {
            Settlement::DeadLetter { copy, .. } => wire::size(copy),
            _ => 0,
        });
        (settlements.len(), copies.sum())
    }
}

fn take_within_limits<T>(
    mut next: impl FnMut() -> Option<T>,
    size_of: impl Fn(&T) -> (usize, usize),
) -> Vec<T> {
    let (mut items, mut count, mut bytes) = (Vec::new(), 0, 0);
    while count < MAX_BATCH_COUNT
        && bytes < MAX_BATCH_BYTES
        && let Some(item) = next()
    {
        let size = size_of(&item);
        (count, bytes) = (count + size.0, bytes + size.1);
        items.push(item);
    }
    items
}

/// Removes a send from the queue if its future is dropped.
struct RemoveOnDrop<'a> {
    write_queue: &'a WriteQueue,
    sequence: u64,
}

impl Drop for RemoveOnDrop<'_> {
    fn drop(&mut self) {
        self.write_queue.pending.lock().sends.remove(&self.sequence);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn send_request(bytes: usize) -> SendRequest {
        let message = Message::new(vec![0; bytes]);
        SendRequest { queue: 1, message, delay: Duration::ZERO, max_size: None }
    }

    fn first_batch(sends: usize, bytes: usize) -> usize {
        let write_queue = WriteQueue::default();
        let mut calls: Vec<_> =
            (0..sends).map(|_| Box::pin(write_queue.send(send_request(bytes)))).collect();
        assert!(calls.iter_mut().all(|call| call.now_or_never().is_none()));
        write_queue.take_batch(Instant::now()).unwrap().sends.len()
    }

    #[test]
    fn all_waiting_sends_form_one_batch_up_to_its_limits() {
        assert_eq!(first_batch(256, 1024), 256);
        assert_eq!(first_batch(MAX_BATCH_COUNT + 1, 0), MAX_BATCH_COUNT);
        assert_eq!(first_batch(3, MAX_BATCH_BYTES / 2), 2);
        assert_eq!(first_batch(2, MAX_BATCH_BYTES + 1), 1);
    }

    #[test]
    fn a_dropped_send_leaves_nothing_behind() {
        let write_queue = WriteQueue::default();
        assert!(write_queue.send(send_request(1)).now_or_never().is_none());
        assert!(write_queue.pending.lock().is_empty());
    }
}
