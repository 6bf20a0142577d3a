//! Blocks keys for so long that only an operator's command can free them.

use std::{future::ready, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;
use wirecall_core::{
    Context, Endpoint, ErrorKind, Fault, Host, Result,
    admin::{BlockedKey, KeyOutcome},
    raw,
};

use super::{
    Harness, OrFail, Stop, TestQueue, TestWorker, Volume, ids, key_range, key_sequence, millis,
    seconds, succeed,
};

/// How many messages a blocked key has.
#[derive(Clone, Copy)]
pub(crate) enum Depth {
    /// So few that they may stay in the worker.
    Few,
    /// More than the worker's buffer, so that they must be parked.
    Backlog,
}

/// A queue whose workers fail the messages that a case names.
///
/// Such a message is retried at once after its first attempt. After each later attempt it waits for
/// [`WAIT`](Self::WAIT), with the fault [`ERROR`](Self::ERROR).
pub(crate) struct Blocking {
    pub(crate) volume: Volume,
    /// The ids of the messages that fail.
    failing: Arc<Mutex<Vec<String>>>,
}

impl Blocking {
    pub(crate) const WAIT: Duration = seconds(3600);
    pub(crate) const ERROR: &str = "out of stock";

    /// Creates a queue. If it lacks `manages_blocked_keys`, this asserts that whatever needs the
    /// capability is refused, and returns `None`.
    pub(crate) async fn open(harness: &Harness) -> Option<Self> {
        let queue = harness.queue().await;
        if queue.capabilities.manages_blocked_keys {
            let mut volume = Volume::small(harness, queue);
            volume.depth = 3 * volume.buffer_messages;
            return Some(Self { volume, failing: Arc::default() });
        }
        assert_no_tool_works(&queue).await;
        assert_blocking_on_dead_letters_is_refused(&queue).await;
        None
    }

    pub(crate) fn queue(&self) -> &TestQueue {
        &self.volume.queue
    }

    pub(crate) fn length(&self, depth: Depth) -> usize {
        match depth {
            Depth::Few => 3,
            Depth::Backlog => self.volume.depth,
        }
    }

    pub(crate) fn set_failing(&self, ids: &[&str]) {
        *self.failing.lock() = ids.iter().map(ToString::to_string).collect();
    }

    pub(crate) async fn serve(&self) -> TestWorker {
        self.serve_on(self.volume.endpoint()).await
    }

    async fn serve_on(&self, endpoint: Endpoint) -> TestWorker {
        let failing = Arc::clone(&self.failing);
        let handler = move |cx: Context| {
            ready(match (failing.lock().iter().any(|id| id == cx.id()), cx.attempt()) {
                (false, _) => Ok(()),
                (true, 1) => Err(Fault::new("an earlier fault")),
                (true, _) => Err(Fault::retry_after(Self::WAIT, Self::ERROR)),
            })
        };
        self.queue().serve(endpoint, handler).await
    }

    /// Sends a sequence of `key`, and waits until its first message has failed twice and `worker`
    /// has seen the rest.
    pub(crate) async fn block(&self, worker: &TestWorker, key: &str, depth: Depth) {
        self.failing.lock().push(format!("{key}-0"));
        self.volume.send(key_sequence(key, self.length(depth))).await;
        self.volume.run_other_keys(&[worker]).await;
        self.until_blocked(key.as_bytes(), 2).await;
    }

    /// An endpoint that dead-letters a message after two attempts, and keeps its key blocked.
    pub(crate) fn dead_letter_endpoint(&self) -> Endpoint {
        self.volume.endpoint().attempts(2).block_key_on_dead_letter()
    }

    /// Starts a worker, and has the dead letter of `key-0` block a backlog of `key`.
    pub(crate) async fn block_by_dead_letter(&self) -> TestWorker {
        let (queue, worker) = (self.queue(), self.serve_on(self.dead_letter_endpoint()).await);
        self.block(&worker, "key", Depth::Backlog).await;
        let is_listed = |keys: &[BlockedKey]| matches!(keys, [key] if key.dead_lettered);
        queue.until_blocked_keys("the dead letter blocks the key", is_listed).await;
        let letters = queue.list_dead_letters().await;
        assert!(matches!(&letters[..], [letter] if letter.blocks_key()), "{letters:?}");
        worker
    }

    /// Waits until `key` is listed with this many failed attempts.
    pub(crate) async fn until_blocked(&self, key: &[u8], attempts: u32) {
        let is_listed =
            |keys: &[BlockedKey]| keys.iter().any(|it| it.key == key && it.attempts == attempts);
        let what = format!("`{}` has failed {attempts} times", key.escape_ascii());
        self.queue().until_blocked_keys(&what, is_listed).await;
    }

    /// Asserts that `key` still waits for its message `id`, which has run `attempts` times.
    pub(crate) async fn assert_stays_blocked(&self, worker: &TestWorker, id: &str, attempts: u32) {
        self.volume.run_other_keys(&[worker]).await;
        self.until_blocked(b"key", attempts).await;
        // A worker may look for commands only from time to time.
        sleep(millis(1500)).await;
        assert_eq!(self.queue().history.attempts_of(id), Vec::from_iter(1..=attempts));
        assert_eq!(self.key_order().last().map(String::as_str), Some(id));
    }

    /// Gives a command, and returns the worker that runs afterwards. With `without_worker`, no
    /// worker runs while the command is given.
    pub(crate) async fn command(
        &self,
        worker: TestWorker,
        without_worker: bool,
        command: impl Future<Output = Result<Vec<KeyOutcome>>>,
    ) -> TestWorker {
        if !without_worker {
            assert_accepted(command.await);
            return worker;
        }
        worker.shutdown().await;
        assert_accepted(command.await);
        self.serve().await
    }

    /// Waits until each message of `key` is handled, except perhaps the first.
    pub(crate) async fn until_handled(&self, worker: &TestWorker, key: &str, depth: Depth) {
        let rest = key_range(key, 1..self.length(depth));
        self.volume.until(&[worker], "the key is handled", || self.volume.are_handled(&rest)).await;
    }

    /// Waits until `worker` has handled everything, once each and in order, and stops it.
    pub(crate) async fn drain(&self, worker: TestWorker) {
        self.volume.until_all_handled(&[&worker]).await;
        self.queue().until_blocked_keys("no key is blocked", <[_]>::is_empty).await;
        worker.shutdown().await;
        self.volume.assert_drained_across(Stop::Graceful);
    }

    /// Asserts that the runs of `key` were `failures`, and then one of each message but the first.
    #[track_caller]
    pub(crate) fn assert_ran_without_first(&self, failures: &[&str], depth: Depth) {
        let rest = key_range("key", 1..self.length(depth));
        assert_eq!(self.key_order(), [failures, &ids(&rest)].concat());
    }

    fn key_order(&self) -> Vec<String> {
        self.queue().history.order().into_iter().filter(|id| id.starts_with("key-")).collect()
    }
}

/// Asserts that a command has taken effect for each of its keys, or will.
#[track_caller]
pub(crate) fn assert_accepted(outcomes: Result<Vec<KeyOutcome>>) {
    let outcomes = outcomes.or_fail("give a command");
    let is_accepted = |outcome| matches!(outcome, &KeyOutcome::Applied | &KeyOutcome::Requested);
    assert!(!outcomes.is_empty() && outcomes.iter().all(is_accepted), "{outcomes:?}");
}

/// No key is ever blocked on an unordered queue, so its tools may say that instead of failing.
async fn assert_no_tool_works(queue: &TestQueue) {
    let admin = queue.admin().await;
    let is_not_blocked = |outcomes| outcomes == [KeyOutcome::NotBlocked];
    for found_no_key in [
        admin.blocked_keys().await.map(|keys| keys.is_empty()),
        admin.retry_keys(["key"]).await.map(is_not_blocked),
        admin.skip_keys(["key"]).await.map(is_not_blocked),
    ] {
        match found_no_key {
            Ok(found_no_key) => assert!(
                found_no_key && queue.capabilities.unordered,
                "a transport with these tools must declare `manages_blocked_keys`"
            ),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Unsupported, "{error}"),
        }
    }
}

pub(crate) async fn assert_blocking_on_dead_letters_is_refused(queue: &TestQueue) {
    let host = Host::new().serve(queue.endpoint().block_key_on_dead_letter(), raw(succeed));
    assert_eq!(host.start().await.err().map(|error| error.kind()), Some(ErrorKind::Unsupported));
}
