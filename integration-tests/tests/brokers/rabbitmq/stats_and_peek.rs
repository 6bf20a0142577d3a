//! Stats, peek and listing dead letters. RabbitMQ can show a message only by delivering and
//! requeueing it.

use std::time::{Duration, SystemTime};

use lapin::{BasicProperties, options::QueueDeclareOptions, types::AMQPValue};
use wirecall::{
    Endpoint, ErrorKind, Message, Producer,
    admin::Queue,
    transport::{Progress, Search, Transport},
};
use wirecall_integration_tests::{Proxy, RabbitMq, Version};

use super::{QueueFixture, consuming::drain, keyed, long_string, numbers, table};
use crate::harness::{HandlerRuns, eventually, fail, hang, numbered, send};

on_each_version!(
    stats_count_every_delay_queue_and_work_after_a_lost_connection,
    partial_peeks_show_the_head_and_keep_keys_in_order_even_if_dropped,
    a_peek_shows_the_original_head_of_a_queue_that_requeues_have_reordered,
    repeated_peeks_fetch_few_messages_beyond_their_limit,
    a_peek_stops_where_a_worker_could_not_restore_the_order,
    a_queue_with_a_delivery_limit_needs_force,
    a_forced_peek_uses_up_deliveries_only_of_the_messages_that_it_shows,
    an_existing_queue_without_a_delivery_limit_needs_no_force,
    a_queue_whose_settings_cannot_be_read_needs_force,
    a_peek_while_a_worker_runs_needs_force,
    a_redrive_while_a_listing_is_open_needs_force,
    a_listing_that_outlasts_the_consumer_timeout_says_so_and_loses_nothing,
    a_peek_at_a_stream_is_unsupported,
    a_delivery_has_its_messages_timestamp,
    a_peek_shows_the_attempts_and_the_due_time_that_the_headers_have,
    a_delayed_send_through_an_exchange_shows_its_due_time,
    peeks_at_a_delay_queue_need_no_force_and_lose_nothing_past_its_delivery_limit,
);

async fn peek(queue: &Queue, limit: usize) -> wirecall::Result<Vec<usize>> {
    Ok(numbers(&queue.peek(limit).await?.collect().await?))
}

fn first(count: usize) -> Vec<usize> {
    (0..count).collect()
}

#[track_caller]
fn assert_needs_force<T: std::fmt::Debug>(result: wirecall::Result<T>, words: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == ErrorKind::NeedsForce && error.to_string().contains(words), "{error}");
}

async fn stats_count_every_delay_queue_and_work_after_a_lost_connection(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let proxy = Proxy::start(fixture.broker.port()).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    let producer = Producer::connect(fixture.address("")).await.unwrap();
    for seconds in [0, 600, 600, 9000] {
        producer.send(numbered(0)).delay(Duration::from_secs(seconds)).await.unwrap();
    }
    fixture.delete(".dlq").await;

    let queue = Queue::connect(fixture.address_at(proxy.port(), "")).await.unwrap();
    let stats = queue.stats().await.unwrap();
    let counts = [stats.ready, stats.in_flight, stats.delayed, stats.dead];
    assert_eq!(counts, [Some(1), None, Some(3), Some(0)]);
    assert!(queue.dead_letters().list().await.unwrap().collect().await.unwrap().is_empty());
    assert!(!fixture.exists(".dlq").await);

    proxy.cut();
    // The first call may be the one that finds the connection dead.
    _ = queue.stats().await;
    assert_eq!(queue.stats().await.unwrap(), stats);
}

async fn partial_peeks_show_the_head_and_keep_keys_in_order_even_if_dropped(version: Version) {
    for options in ["", "?single-active=true", "?queue-type=classic"] {
        let fixture = QueueFixture::shared(version).await;
        let address = &fixture.address(options);
        wirecall::provision(address).await.unwrap();
        send(address, keyed(1500)).await;
        let queue = Queue::connect(address).await.unwrap();
        for (round, limit) in [700, 5, 40, 1000, 1].into_iter().cycle().take(25).enumerate() {
            assert_eq!(peek(&queue, limit).await.unwrap(), first(limit), "{options} {round}");
            let mut dropped = queue.peek(limit).await.unwrap();
            _ = tokio::time::timeout(Duration::from_millis(3 * round as u64), dropped.next()).await;
            drop(dropped);
            fixture.wait_for_ready(1500).await;
        }
        let runs = drain(address, 1500).await;
        runs.assert_in_key_order();
        assert_eq!(runs.attempts(), [1; 1500]);
    }
}

async fn a_peek_shows_the_original_head_of_a_queue_that_requeues_have_reordered(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    send(&fixture.address(""), keyed(300)).await;
    for count in [200, 5, 40] {
        fixture.consume_and_requeue("", count).await;
    }
    let queue = Queue::connect(fixture.address("")).await.unwrap();
    assert_eq!(peek(&queue, 3).await.unwrap(), first(3));
    assert_eq!(peek(&queue, 300).await.unwrap(), first(300));
    drain(&fixture.address(""), 300).await.assert_in_key_order();
}

async fn repeated_peeks_fetch_few_messages_beyond_their_limit(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    send(&fixture.address(""), keyed(1000)).await;
    let queue = Queue::connect(fixture.address("")).await.unwrap();
    for _ in 0..50 {
        assert_eq!(peek(&queue, 10).await.unwrap(), first(10));
    }
    let runs = drain(&fixture.address(""), 1000).await.all();
    let properties = runs.iter().filter_map(|run| run.cx.get::<wirecall::amqp::Properties>());
    let touched = properties.filter(|properties| properties.redelivered()).count();
    assert!((10..100).contains(&touched), "{touched} were taken");
}

async fn a_peek_stops_where_a_worker_could_not_restore_the_order(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let address = &fixture.address("?single-active=true&prefetch=8");
    wirecall::provision(address).await.unwrap();
    send(address, keyed(20)).await;
    let queue = Queue::connect(address).await.unwrap();
    assert_eq!(peek(&queue, 8).await.unwrap(), first(8));
    assert_needs_force(peek(&queue, 9).await, "these 8 messages");

    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(address).drain(Duration::ZERO), hang).await;
    runs.wait_for(1).await;
    drop(worker);
    fixture.wait_for_ready(20).await;
    assert_eq!(peek(&queue.force(), 20).await.unwrap(), first(20));
    drain(address, 20).await.assert_in_key_order();
}

async fn a_queue_with_a_delivery_limit_needs_force(version: Version) {
    let quorum = ("x-queue-type", long_string("quorum"));
    for arguments in [vec![quorum.clone()], vec![quorum, ("x-delivery-limit", 1.into())]] {
        let fixture = QueueFixture::shared(version).await;
        let dlq = fixture.with_suffix(".dlq");
        for fixture in [&fixture, &dlq] {
            fixture.declare(&arguments).await;
            send(&fixture.address(""), keyed(3)).await;
        }
        let queue = Queue::connect(fixture.address("")).await.unwrap();
        assert_needs_force(peek(&queue, 1).await, "delivery limit");
        assert_needs_force(queue.dead_letters().list().await, "delivery limit");
        assert_needs_force(queue.dead_letters().id("1").purge().await, "delivery limit");
        assert!(!fixture.get("").await.unwrap().redelivered);

        let queue = queue.force();
        assert_eq!(queue.dead_letters().redrive().await.unwrap().finish().await.unwrap(), 3);
        assert_eq!(peek(&queue, 9).await.unwrap(), [1, 2, 0, 1, 2]);
    }
}

async fn a_forced_peek_uses_up_deliveries_only_of_the_messages_that_it_shows(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    fixture
        .declare(&[("x-queue-type", long_string("quorum")), ("x-delivery-limit", 2.into())])
        .await;
    send(&fixture.address(""), keyed(10)).await;
    let queue = Queue::connect(fixture.address("")).await.unwrap().force();
    for _ in 0..3 {
        assert_eq!(peek(&queue, 2).await.unwrap(), first(2));
    }
    let next = fixture.get("").await.unwrap();
    assert_eq!(next.properties.message_id().as_ref().unwrap().as_str(), "2");
    assert!(!next.redelivered);
}

async fn an_existing_queue_without_a_delivery_limit_needs_no_force(version: Version) {
    let common = [
        ("x-dead-letter-exchange", long_string("")),
        ("x-dead-letter-routing-key", long_string("12")),
        ("x-message-ttl", 3_600_000.into()),
    ];
    let unlimited =
        [("x-queue-type", long_string("quorum")), ("x-delivery-limit", i32::MAX.into())];
    let auto_delete = QueueDeclareOptions { auto_delete: true, ..Default::default() };
    let kinds: [(_, &[(&str, AMQPValue)]); 3] = [
        (QueueDeclareOptions::durable(), &[("x-max-priority", 3.into())]),
        (QueueDeclareOptions::durable(), &unlimited),
        (auto_delete, &[]),
    ];
    for (options, arguments) in kinds {
        let fixture = QueueFixture::shared(version).await;
        let (name, arguments) = (fixture.name("").into(), table(&[&common, arguments].concat()));
        fixture.channel().await.queue_declare(name, options, arguments).await.unwrap();
        send(&fixture.address(""), keyed(30)).await;
        let queue = Queue::connect(fixture.address("")).await.unwrap();
        for limit in [30, 7].repeat(11) {
            assert_eq!(peek(&queue, limit).await.unwrap(), first(limit));
        }
        drain(&fixture.address(""), 30).await.assert_in_key_order();
    }
}

async fn a_queue_whose_settings_cannot_be_read_needs_force(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    send(&fixture.address(""), keyed(3)).await;
    let user = &fixture.name("-reader");
    fixture.broker.ctl(&["add_user", user, "secret"]).await;
    fixture.broker.ctl(&["set_permissions", user, "^$", "^$", ".*"]).await;

    let address = fixture.address("").replace("://", &format!("://{user}:secret@"));
    let queue = Queue::connect(address).await.unwrap();
    assert_eq!(queue.stats().await.unwrap().ready, Some(3));
    assert_needs_force(peek(&queue, 3).await, "cannot be read");
    assert_eq!(peek(&queue.force(), 3).await.unwrap(), first(3));
}

async fn a_peek_while_a_worker_runs_needs_force(version: Version) {
    for single_active in [false, true] {
        let fixture = QueueFixture::shared(version).await;
        let address = &fixture.address(&format!("?prefetch=2&single-active={single_active}"));
        let runs = HandlerRuns::default();
        let worker = runs.serve(Endpoint::new(address).drain(Duration::ZERO), hang).await;
        let queue = Queue::connect(address).await.unwrap();
        assert_eq!(peek(&queue, 3).await.unwrap(), first(0));

        send(address, (0..9).map(numbered)).await;
        runs.wait_for(2).await;
        if single_active {
            assert_eq!(peek(&queue.force(), 3).await.unwrap_err().kind(), ErrorKind::Unsupported);
        } else {
            assert_needs_force(peek(&queue, 3).await, "has a consumer");
            assert_eq!(peek(&queue.force(), 3).await.unwrap(), [2, 3, 4]);
        }
        worker.shutdown().await.unwrap();
        assert_eq!(drain(address, 9).await.attempts(), [1; 9]);
    }
}

async fn a_redrive_while_a_listing_is_open_needs_force(version: Version) {
    for options in ["?queue-type=quorum", "?queue-type=classic"] {
        let fixture = QueueFixture::shared(version).await;
        let queue = fixture.with_dead_letters(options, 50).await;
        let mut open = queue.dead_letters().list().await.unwrap();
        open.next().await.unwrap();
        assert_needs_force(queue.dead_letters().redrive().await, "another look");
        assert_eq!(open.collect().await.unwrap().len(), 49);
    }
}

async fn a_listing_that_outlasts_the_consumer_timeout_says_so_and_loses_nothing(version: Version) {
    let broker = RabbitMq::builder(version).consumer_timeout(Duration::from_secs(3)).start().await;
    let fixture = QueueFixture::on(&broker);
    let queue = fixture.with_dead_letters("", 50).await;
    let mut slow = queue.dead_letters().list().await.unwrap();
    slow.next().await.unwrap();
    fixture.with_suffix(".dlq").wait_for_ready(50).await;

    let error = slow.collect().await.unwrap_err();
    assert!(error.to_string().contains("consumer timeout"), "{error}");
    assert_eq!(super::dead_letter_numbers(&queue).await, first(50));
}

async fn a_peek_at_a_stream_is_unsupported(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    fixture.declare(&[("x-queue-type", long_string("stream"))]).await;
    let queue = Queue::connect(fixture.address("")).await.unwrap().force();
    assert_eq!(peek(&queue, 1).await.unwrap_err().kind(), ErrorKind::Unsupported);
}

async fn a_delivery_has_its_messages_timestamp(version: Version) {
    use wirecall::transport::{Intent, Room};

    let fixture = QueueFixture::shared(version).await;
    let address = fixture.address("").parse().unwrap();
    let receiver = wirecall_amqp::Amqp::new().receiver(&address, Intent::default()).await.unwrap();
    fixture.publish(b"{}", BasicProperties::default().with_timestamp(1_700_000_000)).await;
    send(&fixture.address(""), [Message::new("{}")]).await;

    let mut times = Vec::new();
    while times.len() < 2 {
        let deliveries = receiver.receive(Room::new(8, 1 << 20)).await.unwrap();
        times.extend(deliveries.iter().map(|delivery| delivery.sent_at));
    }
    assert_eq!(times, [Some(SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000)), None]);
}

/// The attempts and the due time of each message at `address`, as a scan finds them.
async fn progress_at(address: &str) -> Vec<Option<Progress>> {
    let admin = wirecall_amqp::Amqp::new().admin(&address.parse().unwrap()).await.unwrap();
    let (mut scan, mut all) = (admin.scan(Search::default()).await.unwrap(), Vec::new());
    while let found @ [_, ..] = &scan.next(100).await.unwrap()[..] {
        all.extend(found.iter().map(|found| found.progress));
    }
    scan.close().await.unwrap();
    all
}

#[track_caller]
fn assert_due_in_ten_minutes(progress: Option<Progress>, attempts: u32) {
    let progress = progress.expect("the progress is unknown");
    assert_eq!(progress.attempts, attempts);
    assert!((400..=600).contains(&progress.wait().as_secs()), "{progress:?}");
}

async fn a_peek_shows_the_attempts_and_the_due_time_that_the_headers_have(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let (address, wait) = (&fixture.address(""), Duration::from_secs(600));
    let worker =
        HandlerRuns::default().serve(Endpoint::new(address).backoff(wait, wait), fail).await;
    send(address, [numbered(0), numbered(1).with_key("held")]).await;
    eventually("both have failed", || worker.status()[0].retried == 2).await;
    worker.shutdown().await.unwrap();
    send(address, [numbered(2).with_key("new")]).await;
    fixture.wait_for_ready(2).await;

    assert_eq!(progress_at(address).await, [None, Some(Progress::default())]);
    let delayed = progress_at(&fixture.with_suffix(".delay.512s").address("")).await;
    assert_due_in_ten_minutes(delayed[0], 1);
}

async fn a_delayed_send_through_an_exchange_shows_its_due_time(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let address = &fixture.with_suffix(&format!("-exchange/{}", fixture.queue)).address("");
    HandlerRuns::default().serve(Endpoint::new(address), hang).await.shutdown().await.unwrap();
    let producer = Producer::connect(address).await.unwrap();
    producer.send(numbered(0).with_key("key")).delay(Duration::from_secs(600)).await.unwrap();
    for _ in 0..2 {
        assert_due_in_ten_minutes(progress_at(address).await[0], 0);
    }
}

async fn peeks_at_a_delay_queue_need_no_force_and_lose_nothing_past_its_delivery_limit(
    version: Version,
) {
    let fixture = QueueFixture::shared(version).await;
    let (address, runs) = (&fixture.address(""), HandlerRuns::default());
    let worker = runs.serve(Endpoint::new(address), hang).await;
    let (producer, queue) =
        tokio::try_join!(Producer::connect(address), Queue::connect(address)).unwrap();
    let until_delayed = async |count| {
        let waiting = async { while queue.stats().await.unwrap().delayed != Some(count) {} };
        tokio::time::timeout(crate::harness::TIMEOUT, waiting).await.expect("messages are missing");
    };
    // The worker creates the tier for the first message, and the others go straight to it.
    for (message, count) in keyed(6).zip(1..) {
        producer.send(message).delay(Duration::from_secs(1000)).await.unwrap();
        until_delayed(count).await;
    }

    let tier = Queue::connect(fixture.with_suffix(".delay.512s").address("")).await.unwrap();
    for limit in [2, 6, 1].repeat(3) {
        assert_eq!(peek(&tier, limit).await.unwrap(), first(limit));
    }
    for _ in 0..15 {
        peek(&tier, 6).await.unwrap();
    }
    until_delayed(6).await;
    assert_eq!(runs.len(), 0, "a message ran early");
    worker.shutdown().await.unwrap();
}

#[tokio::test]
async fn listing_queues_names_the_brokers_own_tools() {
    let address = "net.amqp://127.0.0.1/orders".parse().unwrap();
    let error = wirecall_amqp::Amqp::new().queues(&address).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.to_string().contains("`rabbitmqctl list_queues`"), "{error}");
}
