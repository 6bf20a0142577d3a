//! Where calls wait for the writer thread.
//!
//! A send takes its place in line on its first poll and leaves it when its future is dropped, so
//! the line holds only what waiting callers hold anyway. The writer takes one bounded batch from
//! the front at a time. That is the back-pressure, and unlike a semaphore it cannot reorder.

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

use crate::{address::Location, lease::Owner, topology::QueueId, wire};

/// A batch is closed once its sends reach either figure. So are its requests, on their own
/// account, so that a flood of sends cannot hold up the workers.
pub(crate) const BATCH_COUNT: usize = 1024;
const BATCH_BYTES: usize = 4 * 1024 * 1024;

pub(crate) type Reply<T> = oneshot::Sender<T>;

/// A message on its way in.
pub(crate) struct Post {
    pub(crate) queue: QueueId,
    pub(crate) message: Message,
    pub(crate) delay: Duration,
    pub(crate) max_size: Option<u64>,
}

/// Any call but a send. A receiver has at most a handful under way.
pub(crate) enum Request {
    Open(Location, Extent, Reply<Result<QueueId>>),
    Claim(Arc<Owner>, Room, Reply<Result<Vec<Delivery>>>),
    Settle(Arc<Owner>, Vec<Settlement>, Reply<Vec<Result<()>>>),
    Mark(Arc<Owner>, Vec<Mark>, Reply<Result<()>>),
    Close(Arc<Owner>, Reply<Result<()>>),
}

#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) sends: Vec<(Post, Reply<Result<()>>)>,
    pub(crate) requests: Vec<Request>,
}

#[derive(Default)]
pub(crate) struct Inbox {
    lines: Mutex<Lines>,
    bell: Condvar,
    /// Why the writer thread has ended.
    closed: SetOnce<Error>,
}

#[derive(Default)]
struct Lines {
    sends: BTreeMap<u64, (Post, Reply<Result<()>>)>,
    next_ticket: u64,
    requests: VecDeque<Request>,
    /// Nothing more may join.
    shut: bool,
}

impl Inbox {
    pub(crate) async fn send(&self, post: Post) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        let ticket = {
            let mut lines = self.lines.lock();
            let ticket = lines.next_ticket;
            lines.next_ticket += 1;
            if lines.shut {
                drop(reply);
            } else {
                lines.sends.insert(ticket, (post, reply));
            }
            ticket
        };
        self.bell.notify_one();

        let place = Place { inbox: self, ticket };
        let result = self.answer(answer).await;
        // The writer has taken it, so there is no need for the lock again.
        std::mem::forget(place);
        result?
    }

    /// Fails only if the writer thread has ended.
    pub(crate) async fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.push(request(reply));
        self.answer(answer).await
    }

    /// Makes a request without waiting for its answer.
    pub(crate) fn tell<T>(&self, request: impl FnOnce(Reply<T>) -> Request) {
        self.push(request(oneshot::channel().0));
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.initialized()
    }

    pub(crate) async fn closed(&self) -> Error {
        self.closed.wait().await.clone()
    }

    /// Waits for calls until `deadline`. `None` once the inbox is shut and empty.
    pub(crate) fn take(&self, deadline: Instant) -> Option<Batch> {
        let mut lines = self.lines.lock();
        self.bell.wait_while_until(&mut lines, |lines| lines.is_empty() && !lines.shut, deadline);
        if lines.shut && lines.is_empty() {
            return None;
        }
        let sends = fill(
            || lines.sends.pop_first().map(|(_, send)| send),
            |(post, _)| (1, wire::size(&post.message)),
        );
        Some(Batch { sends, requests: fill(|| lines.requests.pop_front(), Request::weight) })
    }

    /// Lets the writer thread finish what is here, and end.
    pub(crate) fn shut(&self) {
        self.lines.lock().shut = true;
        self.bell.notify_one();
    }

    /// Fails every call, now and later. The first reason stands.
    pub(crate) fn close(&self, why: Error) {
        let _ = self.closed.set(why);
        *self.lines.lock() = Lines { shut: true, ..Lines::default() };
    }

    fn push(&self, request: Request) {
        let mut lines = self.lines.lock();
        if !lines.shut {
            lines.requests.push_back(request);
            self.bell.notify_one();
        }
    }

    async fn answer<T>(&self, answer: oneshot::Receiver<T>) -> Result<T> {
        match answer.await {
            Ok(answer) => Ok(answer),
            Err(_) => Err(self.closed().await),
        }
    }
}

impl Lines {
    fn is_empty(&self) -> bool {
        self.sends.is_empty() && self.requests.is_empty()
    }
}

impl Request {
    /// What it will write, as a count of messages and their bytes.
    fn weight(&self) -> (usize, usize) {
        let Self::Settle(_, settlements, _) = self else { return (1, 0) };
        let copies = settlements.iter().map(|settlement| match settlement {
            Settlement::DeadLetter { copy, .. } => wire::size(copy),
            _ => 0,
        });
        (settlements.len(), copies.sum())
    }
}

fn fill<T>(mut next: impl FnMut() -> Option<T>, weigh: impl Fn(&T) -> (usize, usize)) -> Vec<T> {
    let (mut items, mut count, mut bytes) = (Vec::new(), 0, 0);
    while count < BATCH_COUNT
        && bytes < BATCH_BYTES
        && let Some(item) = next()
    {
        let weight = weigh(&item);
        (count, bytes) = (count + weight.0, bytes + weight.1);
        items.push(item);
    }
    items
}

/// A send's place in line, given up on drop.
struct Place<'a> {
    inbox: &'a Inbox,
    ticket: u64,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.inbox.lines.lock().sends.remove(&self.ticket);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn post(bytes: usize) -> Post {
        let message = Message::new(vec![0; bytes]);
        Post { queue: 1, message, delay: Duration::ZERO, max_size: None }
    }

    fn first_batch(sends: usize, bytes: usize) -> usize {
        let inbox = Inbox::default();
        let mut calls: Vec<_> = (0..sends).map(|_| Box::pin(inbox.send(post(bytes)))).collect();
        assert!(calls.iter_mut().all(|call| call.now_or_never().is_none()));
        inbox.take(Instant::now()).unwrap().sends.len()
    }

    #[test]
    fn all_that_waits_is_one_batch_within_its_bounds() {
        assert_eq!(first_batch(256, 1024), 256);
        assert_eq!(first_batch(BATCH_COUNT + 1, 0), BATCH_COUNT);
        assert_eq!(first_batch(3, BATCH_BYTES / 2), 2);
        assert_eq!(first_batch(2, BATCH_BYTES + 1), 1);
    }

    #[test]
    fn a_dropped_send_leaves_nothing_behind() {
        let inbox = Inbox::default();
        assert!(inbox.send(post(1)).now_or_never().is_none());
        assert!(inbox.lines.lock().is_empty());
    }
}
