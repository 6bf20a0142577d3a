use std::time::{Duration, SystemTime};

use lapin::{BasicProperties, options::QueueDeclareOptions, types::AMQPValue};
use wirecall::{Endpoint, ErrorKind, Message, Producer, admin::Queue};
use wirecall_integration_tests::{Proxy, RabbitMq, Version};

use super::{Site, consuming::drain, keyed, numbers, table, text};
use crate::runs::{Runs, hang, numbered, send};

on_each_version!(
    stats_count_every_tier_and_outlast_their_connection,
    partial_peeks_show_the_head_and_keep_keys_in_order_closed_or_killed,
    a_peek_shows_the_head_of_a_queue_that_workers_have_rotated,
    peeks_take_little_more_however_many_there_were,
    a_peek_stops_where_a_worker_could_not_restore_the_order,
    a_queue_with_a_delivery_limit_needs_force,
    a_forced_peek_counts_only_against_what_it_shows,
    a_foreign_queue_that_counts_nothing_needs_no_force,
    a_queue_whose_settings_cannot_be_read_needs_force,
    a_peek_beside_a_worker_needs_force,
    a_second_listing_does_not_pass_the_first,
    a_listing_that_outlasts_the_consumer_timeout_says_so_and_loses_nothing,
    a_stream_is_refused,
    a_delivery_has_the_time_of_its_timestamp,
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

async fn stats_count_every_tier_and_outlast_their_connection(version: Version) {
    let site = Site::shared(version).await;
    let proxy = Proxy::start(site.broker.port()).await;
    wirecall::provision(site.address("")).await.unwrap();
    let producer = Producer::connect(site.address("")).await.unwrap();
    for seconds in [0, 600, 600, 9000] {
        producer.send(numbered(0)).delay(Duration::from_secs(seconds)).await.unwrap();
    }
    site.delete(".dlq").await;

    let queue = Queue::connect(site.address_at(proxy.port(), "")).await.unwrap();
    let stats = queue.stats().await.unwrap();
    let counts = [stats.ready, stats.in_flight, stats.delayed, stats.dead];
    assert_eq!(counts, [Some(1), None, Some(3), Some(0)]);
    assert!(queue.dead_letters().list().await.unwrap().collect().await.unwrap().is_empty());
    assert!(!site.exists(".dlq").await);

    proxy.cut();
    // The first may be the one that finds the connection dead.
    _ = queue.stats().await;
    assert_eq!(queue.stats().await.unwrap(), stats);
}

async fn partial_peeks_show_the_head_and_keep_keys_in_order_closed_or_killed(version: Version) {
    for options in ["", "?single-active=true", "?queue-type=classic"] {
        let site = Site::shared(version).await;
        let address = &site.address(options);
        wirecall::provision(address).await.unwrap();
        send(address, keyed(1500)).await;
        let queue = Queue::connect(address).await.unwrap();
        for (round, limit) in [700, 5, 40, 1000, 1].into_iter().cycle().take(25).enumerate() {
            assert_eq!(peek(&queue, limit).await.unwrap(), first(limit), "{options} {round}");
            let mut killed = queue.peek(limit).await.unwrap();
            _ = tokio::time::timeout(Duration::from_millis(3 * round as u64), killed.next()).await;
            drop(killed);
            site.until_ready(1500).await;
        }
        let runs = drain(address, 1500).await;
        runs.assert_in_key_order();
        assert_eq!(runs.attempts(), [1; 1500]);
    }
}

async fn a_peek_shows_the_head_of_a_queue_that_workers_have_rotated(version: Version) {
    let site = Site::shared(version).await;
    wirecall::provision(site.address("")).await.unwrap();
    send(&site.address(""), keyed(300)).await;
    for count in [200, 5, 40] {
        site.take_and_give_back("", count).await;
    }
    let queue = Queue::connect(site.address("")).await.unwrap();
    assert_eq!(peek(&queue, 3).await.unwrap(), first(3));
    assert_eq!(peek(&queue, 300).await.unwrap(), first(300));
    drain(&site.address(""), 300).await.assert_in_key_order();
}

async fn peeks_take_little_more_however_many_there_were(version: Version) {
    let site = Site::shared(version).await;
    wirecall::provision(site.address("")).await.unwrap();
    send(&site.address(""), keyed(1000)).await;
    let queue = Queue::connect(site.address("")).await.unwrap();
    for _ in 0..50 {
        assert_eq!(peek(&queue, 10).await.unwrap(), first(10));
    }
    let runs = drain(&site.address(""), 1000).await.all();
    let properties = runs.iter().filter_map(|run| run.cx.get::<wirecall::amqp::Properties>());
    let touched = properties.filter(|properties| properties.redelivered()).count();
    assert!((10..100).contains(&touched), "{touched} were taken");
}

async fn a_peek_stops_where_a_worker_could_not_restore_the_order(version: Version) {
    let site = Site::shared(version).await;
    let address = &site.address("?single-active=true&prefetch=8");
    wirecall::provision(address).await.unwrap();
    send(address, keyed(20)).await;
    let queue = Queue::connect(address).await.unwrap();
    assert_eq!(peek(&queue, 8).await.unwrap(), first(8));
    assert_needs_force(peek(&queue, 9).await, "these 8 messages");

    let runs = Runs::default();
    let worker = runs.serve(Endpoint::new(address).drain(Duration::ZERO), hang).await;
    runs.reach(1).await;
    drop(worker);
    site.until_ready(20).await;
    assert_eq!(peek(&queue.force(), 20).await.unwrap(), first(20));
    drain(address, 20).await.assert_in_key_order();
}

async fn a_queue_with_a_delivery_limit_needs_force(version: Version) {
    let quorum = ("x-queue-type", text("quorum"));
    for arguments in [vec![quorum.clone()], vec![quorum, ("x-delivery-limit", 1.into())]] {
        let site = Site::shared(version).await;
        let dlq = site.beside(".dlq");
        for site in [&site, &dlq] {
            site.declare(&arguments).await;
            send(&site.address(""), keyed(3)).await;
        }
        let queue = Queue::connect(site.address("")).await.unwrap();
        assert_needs_force(peek(&queue, 1).await, "delivery limit");
        assert_needs_force(queue.dead_letters().list().await, "delivery limit");
        assert_needs_force(queue.dead_letters().id("1").purge().await, "delivery limit");
        assert!(!site.get("").await.unwrap().redelivered);

        let queue = queue.force();
        assert_eq!(queue.dead_letters().redrive().await.unwrap().finish().await.unwrap(), 3);
        assert_eq!(peek(&queue, 9).await.unwrap(), [1, 2, 0, 1, 2]);
    }
}

async fn a_forced_peek_counts_only_against_what_it_shows(version: Version) {
    let site = Site::shared(version).await;
    site.declare(&[("x-queue-type", text("quorum")), ("x-delivery-limit", 2.into())]).await;
    send(&site.address(""), keyed(10)).await;
    let queue = Queue::connect(site.address("")).await.unwrap().force();
    for _ in 0..3 {
        assert_eq!(peek(&queue, 2).await.unwrap(), first(2));
    }
    let next = site.get("").await.unwrap();
    assert_eq!(next.properties.message_id().as_ref().unwrap().as_str(), "2");
    assert!(!next.redelivered);
}

async fn a_foreign_queue_that_counts_nothing_needs_no_force(version: Version) {
    let common = [
        ("x-dead-letter-exchange", text("")),
        ("x-dead-letter-routing-key", text("12")),
        ("x-message-ttl", 3_600_000.into()),
    ];
    let endless = [("x-queue-type", text("quorum")), ("x-delivery-limit", i32::MAX.into())];
    let passing = QueueDeclareOptions { auto_delete: true, ..Default::default() };
    let kinds: [(_, &[(&str, AMQPValue)]); 3] = [
        (QueueDeclareOptions::durable(), &[("x-max-priority", 3.into())]),
        (QueueDeclareOptions::durable(), &endless),
        (passing, &[]),
    ];
    for (options, arguments) in kinds {
        let site = Site::shared(version).await;
        let (name, arguments) = (site.name("").into(), table(&[&common, arguments].concat()));
        site.channel().await.queue_declare(name, options, arguments).await.unwrap();
        send(&site.address(""), keyed(30)).await;
        let queue = Queue::connect(site.address("")).await.unwrap();
        for limit in [30, 7].repeat(11) {
            assert_eq!(peek(&queue, limit).await.unwrap(), first(limit));
        }
        drain(&site.address(""), 30).await.assert_in_key_order();
    }
}

async fn a_queue_whose_settings_cannot_be_read_needs_force(version: Version) {
    let site = Site::shared(version).await;
    wirecall::provision(site.address("")).await.unwrap();
    send(&site.address(""), keyed(3)).await;
    let user = &site.name("-reader");
    site.broker.ctl(&["add_user", user, "secret"]).await;
    site.broker.ctl(&["set_permissions", user, "^$", "^$", ".*"]).await;

    let address = site.address("").replace("://", &format!("://{user}:secret@"));
    let queue = Queue::connect(address).await.unwrap();
    assert_eq!(queue.stats().await.unwrap().ready, Some(3));
    assert_needs_force(peek(&queue, 3).await, "cannot be read");
    assert_eq!(peek(&queue.force(), 3).await.unwrap(), first(3));
}

async fn a_peek_beside_a_worker_needs_force(version: Version) {
    for single_active in [false, true] {
        let site = Site::shared(version).await;
        let address = &site.address(&format!("?prefetch=2&single-active={single_active}"));
        let runs = Runs::default();
        let worker = runs.serve(Endpoint::new(address).drain(Duration::ZERO), hang).await;
        let queue = Queue::connect(address).await.unwrap();
        assert_eq!(peek(&queue, 3).await.unwrap(), first(0));

        send(address, (0..9).map(numbered)).await;
        runs.reach(2).await;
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

async fn a_second_listing_does_not_pass_the_first(version: Version) {
    for options in ["?queue-type=quorum", "?queue-type=classic"] {
        let site = Site::shared(version).await;
        let queue = site.with_dead_letters(options, 50).await;
        let mut open = queue.dead_letters().list().await.unwrap();
        open.next().await.unwrap();
        assert_needs_force(queue.dead_letters().redrive().await, "another look");
        assert_eq!(open.collect().await.unwrap().len(), 49);
    }
}

async fn a_listing_that_outlasts_the_consumer_timeout_says_so_and_loses_nothing(version: Version) {
    let broker = RabbitMq::builder(version).consumer_timeout(Duration::from_secs(3)).start().await;
    let site = Site::on(&broker);
    let queue = site.with_dead_letters("", 50).await;
    let mut slow = queue.dead_letters().list().await.unwrap();
    slow.next().await.unwrap();
    site.beside(".dlq").until_ready(50).await;

    let error = slow.collect().await.unwrap_err();
    assert!(error.to_string().contains("consumer timeout"), "{error}");
    assert_eq!(super::listed(&queue).await, first(50));
}

async fn a_stream_is_refused(version: Version) {
    let site = Site::shared(version).await;
    site.declare(&[("x-queue-type", text("stream"))]).await;
    let queue = Queue::connect(site.address("")).await.unwrap().force();
    assert_eq!(peek(&queue, 1).await.unwrap_err().kind(), ErrorKind::Unsupported);
}

async fn a_delivery_has_the_time_of_its_timestamp(version: Version) {
    use wirecall::transport::{Intent, Room, Transport};

    let site = Site::shared(version).await;
    let address = site.address("").parse().unwrap();
    let receiver = wirecall_amqp::Amqp::new().receiver(&address, Intent::default()).await.unwrap();
    site.publish(b"{}", BasicProperties::default().with_timestamp(1_700_000_000)).await;
    send(&site.address(""), [Message::new("{}")]).await;

    let mut times = Vec::new();
    while times.len() < 2 {
        let deliveries = receiver.receive(Room::new(8, 1 << 20)).await.unwrap();
        times.extend(deliveries.iter().map(|delivery| delivery.sent_at));
    }
    assert_eq!(times, [Some(SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000)), None]);
}
