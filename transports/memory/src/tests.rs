//! Blocked keys and slow keys, with the core's worker and tools, on a paused clock.

use std::{collections::HashMap, future, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;
use wirecall_core::{
    Bytes, Endpoint, Fault, Message, Producer, Reason, Router,
    admin::{self, KeyOutcome::*, MessageState, Queue},
    raw,
    transport::{Delivery, Intent, MAX_WAIT, Room, Settlement, Transport},
};

use crate::{Harness, Memory};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// A harness whose queue `q` has a worker that waits a day before a retry.
struct Test {
    harness: Harness,
    producer: Producer,
    queue: Queue,
    /// While this is true, a message with an id that ends in `-0` fails.
    is_broken: Arc<Mutex<bool>>,
}

impl Test {
    async fn new(configure: fn(Endpoint) -> Endpoint) -> Self {
        let (mut harness, is_broken) = (Harness::new(), Arc::new(Mutex::new(true)));
        let address = harness.address("q");
        let endpoint = configure(Endpoint::new(&address).backoff(DAY, DAY));
        harness.serve(endpoint, handler(Arc::clone(&is_broken))).await.unwrap();
        let producer = Producer::connect(&address).await.unwrap();
        Self { harness, producer, queue: Queue::connect(&address).await.unwrap(), is_broken }
    }

    /// Sends messages with the ids `KEY-0` and onwards.
    async fn send(&self, key: &str, count: usize, size: usize) {
        let body = Bytes::from(vec![0; size]);
        for n in 0..count {
            let message = Message::new(body.clone()).with_key(key).with_id(format!("{key}-{n}"));
            self.producer.send(message).await.unwrap();
        }
    }

    async fn assert_other_keys_run(&self) {
        settle().await;
        let before = self.harness.handled("q").len();
        for key in 0..100 {
            self.producer.send(Message::default().with_key(format!("good{key}"))).await.unwrap();
        }
        settle().await;
        assert_eq!(self.harness.handled("q").len() - before, 100);
    }

    fn handled(&self) -> Vec<String> {
        self.harness.handled("q").iter().map(|message| message.id().unwrap().into()).collect()
    }
}

/// Never returns for a key that begins with `slow`.
fn handler(is_broken: Arc<Mutex<bool>>) -> Router {
    raw(move |cx| {
        let fails = *is_broken.lock() && cx.id().ends_with("-0");
        async move {
            if cx.message().key().is_some_and(|key| key.starts_with("slow")) {
                future::pending::<()>().await;
            }
            if fails { Err(Fault::new("broken")) } else { Ok(()) }
        }
    })
}

/// Lets the worker do all that it can. The paused clock moves only once every task waits.
async fn settle() {
    sleep(Duration::from_secs(1)).await;
}

fn assert_in_key_order(messages: &[Message]) {
    let mut next = HashMap::new();
    for message in messages.iter().filter(|it| !it.key().unwrap().starts_with("good")) {
        let (key, number) = (message.key().unwrap(), next.entry(message.key()).or_insert(0));
        assert_eq!(message.id().unwrap(), format!("{key}-{number}"));
        *number += 1;
    }
}

#[tokio::test(start_paused = true)]
async fn any_backlog_of_blocked_keys_holds_back_only_those_keys_and_drains_in_order() {
    for (keys, each, size) in [(1, 20_000, 0), (1, 200, 500_000), (10_000, 3, 0)] {
        let test = Test::new(|endpoint| endpoint).await;
        for key in 0..keys {
            test.send(&format!("bad{key}"), each, size).await;
        }
        test.assert_other_keys_run().await;
        let stats = test.queue.stats().await.unwrap();
        assert_eq!(
            [stats.ready, stats.in_flight, stats.delayed, stats.blocked_keys, stats.parked],
            [keys * (each - 1), 0, keys, keys, keys * each].map(|count| Some(count as u64))
        );

        *test.is_broken.lock() = false;
        let blocked = test.queue.blocked_keys().await.unwrap();
        let outcomes = test.queue.retry_keys(blocked.iter().map(|it| &it.key)).await.unwrap();
        assert_eq!(outcomes, vec![Applied; keys]);
        settle().await;
        assert_eq!(test.handled().len(), keys * each + 100);
        assert_in_key_order(&test.harness.handled("q"));
    }
}

#[tokio::test(start_paused = true)]
async fn slow_keys_with_large_bodies_leave_room_for_other_keys() {
    let test = Test::new(|endpoint| endpoint).await;
    for key in 0..12 {
        test.send(&format!("slow{key}"), 40, 1 << 20).await;
        test.assert_other_keys_run().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_command_applies_only_to_the_failed_first_message_of_a_key() {
    let test = Test::new(|endpoint| endpoint).await;
    test.send("bad", 3, 0).await;
    test.send("slow", 1, 0).await;
    settle().await;
    let [blocked] = test.queue.blocked_keys().await.unwrap().try_into().unwrap();
    assert_eq!(
        (blocked.id.as_deref(), blocked.waiting, blocked.attempts, blocked.error.as_deref()),
        (Some("bad-0"), Some(3), 1, Some("broken"))
    );
    let waiting = test.queue.peek_details(2).await.unwrap().collect().await.unwrap();
    assert_eq!(
        Vec::from_iter(waiting.iter().map(|it| (it.state, it.attempts, it.error.as_deref()))),
        [(MessageState::Retrying, Some(1), Some("broken")), (MessageState::Blocked, Some(0), None)]
    );

    let outcomes = test.queue.skip_keys(["bad", "slow", "none", "bad"]).await.unwrap();
    assert_eq!(outcomes, [Applied, InFlight, NotBlocked, Applied]);
    settle().await;
    assert_eq!(test.handled(), ["bad-1", "bad-2"]);
    let [letter] = test.harness.dead_letters("q").try_into().unwrap();
    assert_eq!(
        (letter.reason(), letter.attempts(), letter.error()),
        (Reason::Skipped, 1, "broken")
    );
}

#[tokio::test(start_paused = true)]
async fn a_harness_is_idle_while_dead_letters_block_keys_and_a_redrive_frees_them() {
    let test = Test::new(|endpoint| endpoint.attempts(2).block_key_on_dead_letter()).await;
    // These are more dead letters than one batch of a redrive takes.
    for key in 0..1500 {
        test.send(&format!("bad{key}"), 2, 0).await;
    }
    test.harness.idle().await;
    assert_eq!((test.handled().len(), test.harness.dead_letters("q").len()), (0, 1500));

    *test.is_broken.lock() = false;
    let letters = || test.queue.dead_letters();
    assert_eq!(letters().op("Other").redrive().await.unwrap().finish().await.unwrap(), 0);
    assert_eq!(letters().redrive().await.unwrap().finish().await.unwrap(), 1500);
    test.harness.idle().await;
    assert_eq!((test.handled().len(), test.queue.stats().await.unwrap().dead), (3000, Some(0)));
    assert_in_key_order(&test.harness.handled("q"));
}

#[tokio::test(start_paused = true)]
async fn a_redrive_waits_for_a_worker_that_has_stored_the_dead_letter_but_not_blocked_the_key() {
    let test = Test::new(|endpoint| endpoint.attempts(1).block_key_on_dead_letter()).await;
    test.send("bad", 1, 0).await;
    test.harness.idle().await;
    let letter = test.harness.dead_letters("q").remove(0).into_message();

    // A second queue gets the same message and its dead letter, settled one step at a time.
    let address = test.harness.address("slow");
    let receiver = Memory.receiver(&address.parse().unwrap(), Intent::default()).await.unwrap();
    let producer = Producer::connect(&address).await.unwrap();
    producer.send(test.harness.sent("q").remove(0)).await.unwrap();
    let Delivery { receipt, message, .. } =
        receiver.receive(Room::new(1, 1)).await.unwrap().remove(0);
    receiver.settle(&[Settlement::dead_letter(None, letter.into())]).await.remove(0).unwrap();

    let queue = Queue::connect(&address).await.unwrap();
    let redrive = queue.dead_letters().redrive().await.unwrap();
    let block = async {
        settle().await;
        let retry = Settlement::retry(receipt, message, 1 | 1 << 31, MAX_WAIT);
        receiver.settle(&[retry]).await.remove(0).unwrap();
    };
    assert_eq!(tokio::join!(redrive.finish(), block).0.unwrap(), 1);
    let stats = queue.stats().await.unwrap();
    assert_eq!([stats.ready, stats.delayed, stats.dead], [1, 0, 0].map(Some));
}

#[tokio::test(start_paused = true)]
async fn a_move_carries_blocked_keys_in_order() {
    let test = Test::new(|endpoint| endpoint).await;
    for (key, count) in [("a", 3000), ("b", 1), ("c", 2)] {
        test.send(key, count, 0).await;
    }
    settle().await;
    let Test { harness, queue, .. } = test;
    let moving = queue.move_to(harness.address("to")).await.unwrap();
    assert_eq!(moving.finish().await.unwrap(), 3003);
    assert_in_key_order(&harness.sent("to"));
}

#[tokio::test]
async fn queues_are_listed_without_their_dead_letters() {
    let harness = Harness::new();
    let address = harness.address("a%20b");
    let name = address.strip_prefix("net.memory://").unwrap();
    let mut queues = admin::queues("net.memory://any").await.unwrap();
    queues.retain(|queue| queue.name.starts_with(name));
    let [queue] = queues.try_into().unwrap();
    assert_eq!(queue.name, name);
    Queue::connect(queue.address).await.unwrap();
}
