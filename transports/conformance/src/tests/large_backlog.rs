//! A failing key holds back no other key, however many messages wait behind it.
//!
//! The memory and SQLite transports keep those messages in the queue, so the backlogs here are ten
//! times what a worker can hold. The minimal broker leaves them in the worker, so its backlog just
//! fits.

use wirecall_core::Bytes;

use super::{memory::InMemory, minimal_broker::MinimalBroker, sqlite::InFolder};
use crate::{
    Fixture,
    cases::key_order::assert_failed_key_holds_back_only_itself,
    harness::{Harness, key_sequence},
};

/// The default `buffer` of an endpoint. Its prefetch, of at most 2,000 messages, is within that.
const BUFFER_MESSAGES: usize = 4096;
const BUFFER_BYTES: usize = 32 << 20;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn memory_gets_past_ten_times_the_buffer_by_count() {
    check_by_count(InMemory, 10 * BUFFER_MESSAGES).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sqlite_gets_past_ten_times_the_buffer_by_count() {
    check_by_count(InFolder::new(), 10 * BUFFER_MESSAGES).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn memory_gets_past_ten_times_the_buffer_by_bytes() {
    check_by_bytes(InMemory, BUFFER_BYTES).await;
}

/// This uses a smaller buffer than the default, so that it need not write 320 MiB to the disk.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sqlite_gets_past_ten_times_the_buffer_by_bytes() {
    check_by_bytes(InFolder::new(), BUFFER_BYTES / 16).await;
}

/// Where the key's messages wait in the worker, other keys need one free place in its buffer.
#[tokio::test(start_paused = true)]
async fn a_broker_that_knows_no_keys_gets_past_a_backlog_just_under_the_buffer() {
    check_by_count(MinimalBroker::default(), BUFFER_MESSAGES - 1).await;
}

/// Runs the check with `count` small messages of the failing key.
async fn check_by_count(fixture: impl Fixture, count: usize) {
    Harness::run(Box::new(fixture), async |harness| {
        let queue = harness.queue().await;
        let endpoint = queue.endpoint().buffer(BUFFER_MESSAGES, BUFFER_BYTES);
        let backlog = key_sequence("failing", count);
        assert_failed_key_holds_back_only_itself(&queue, endpoint, backlog).await;
    })
    .await;
}

/// Runs the check with messages so large that two of them fill a buffer of `buffer_bytes`.
async fn check_by_bytes(fixture: impl Fixture, buffer_bytes: usize) {
    Harness::run(Box::new(fixture), async |harness| {
        let (queue, body) = (harness.queue().await, Bytes::from(vec![0; buffer_bytes / 2]));
        let endpoint = queue.endpoint().buffer(BUFFER_MESSAGES, buffer_bytes);
        let backlog = key_sequence("failing", 20).into_iter();
        let backlog = backlog.map(|message| message.with_body(body.clone())).collect();
        assert_failed_key_holds_back_only_itself(&queue, endpoint, backlog).await;
    })
    .await;
}
