use std::time::{Duration, SystemTime};

use lapin::{BasicProperties, options::BasicRejectOptions, types::AMQPValue};
use wirecall::{Context, Endpoint, Fault, Producer, Reason, admin::Queue};
use wirecall_integration_tests::Version;

use super::{Site, consuming::drain, keyed, listed, table, text};
use crate::runs::{PATIENCE, Runs, eventually, numbered, send};

on_each_version!(
    a_redrive_reaches_its_queue_alone_with_its_route_and_its_types,
    what_the_broker_has_dead_lettered_has_its_reason_and_is_redriven_clean,
    a_delay_is_not_taken_for_a_death,
    dead_letters_keep_their_order_through_partial_listings_and_killed_redrives,
    so_do_more_dead_letters_than_are_sorted_in_memory,
    a_hundred_thousand_dead_letters_are_passed_in_order,
    a_closed_purge_leaves_none_of_its_dead_letters_behind,
    messages_move_to_sqlite_and_back,
);

async fn until_dead(queue: &Queue, count: u64) {
    let waiting = async { while queue.stats().await.unwrap().dead != Some(count) {} };
    tokio::time::timeout(PATIENCE, waiting).await.expect("dead letters are missing");
}

/// 3.10 adds a count of zero to what is fetched from a quorum queue, which this leaves out.
async fn first_properties(site: &Site<'_>) -> BasicProperties {
    let properties = site.get("").await.unwrap().properties;
    let mut headers = properties.headers().clone().unwrap().inner().clone();
    headers.retain(|name, count| name.as_str() != "x-delivery-count" || *count != 0i64.into());
    properties.with_headers(headers.into())
}

async fn a_redrive_reaches_its_queue_alone_with_its_route_and_its_types(version: Version) {
    let (site, other) = (Site::shared(version).await, Site::shared(version).await);
    let exchange = site.name("-events");
    let bound = |site: &Site| {
        format!("net.amqp://127.0.0.1:{}/{exchange}/{}#order.*", site.broker.port(), site.queue)
    };
    wirecall::provision(bound(&other)).await.unwrap();
    let reject = async |_: Context| Err(Fault::permanent("no"));
    let worker = Runs::default().serve(Endpoint::new(bound(&site)), reject).await;

    let typed = [("count", AMQPValue::ShortInt(-7)), ("urgent", AMQPValue::Boolean(true))];
    let properties = BasicProperties::default()
        .with_message_id("1".into())
        .with_correlation_id("c".into())
        .with_timestamp(1_700_000_000)
        .with_priority(3)
        .with_delivery_mode(2);
    let (channel, sent) = (site.channel().await, properties.clone().with_headers(table(&typed)));
    let (to, key) = (exchange.as_str().into(), "order.placed".into());
    channel.basic_publish(to, key, Default::default(), b"{}", sent).await.unwrap().await.unwrap();
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    worker.shutdown().await.unwrap();

    let queue = Queue::connect(bound(&site)).await.unwrap();
    assert_eq!(queue.dead_letters().redrive().await.unwrap().finish().await.unwrap(), 1);
    let route =
        [("wirecall-exchange", text(&exchange)), ("wirecall-routing-key", text("order.placed"))];
    let expected = properties.with_headers(table(&[typed, route].concat()));
    assert_eq!(first_properties(&site).await, expected);
    assert_eq!(other.depth("").await, (1, 0));
}

/// The arguments of a queue whose dead letters the broker sends to `store`.
fn dying_into(store: &Site) -> Vec<(&'static str, AMQPValue)> {
    vec![("x-dead-letter-exchange", text("")), ("x-dead-letter-routing-key", text(&store.queue))]
}

async fn reject_one(site: &Site<'_>) {
    site.until_ready(1).await;
    let channel = site.channel().await;
    let got = channel.basic_get(site.name("").into(), Default::default()).await.unwrap().unwrap();
    got.delivery.reject(BasicRejectOptions { requeue: false }).await.unwrap();
    channel.close(200, "OK".into()).await.unwrap();
}

async fn what_the_broker_has_dead_lettered_has_its_reason_and_is_redriven_clean(version: Version) {
    let quorum = [("x-queue-type", text("quorum")), ("x-delivery-limit", 1.into())];
    let cases: [(_, &[(&str, AMQPValue)], _); 4] = [
        (Reason::Rejected, &[], ".dlq"),
        (Reason::Expired, &[], "-graveyard"),
        (Reason::Overflow, &[("x-max-length", 1.into())], ".dlq"),
        (Reason::Exhausted, &quorum, "-graveyard"),
    ];
    for (reason, arguments, suffix) in cases {
        let site = Site::shared(version).await;
        let store = site.beside(suffix);
        wirecall::provision(store.address("")).await.unwrap();
        site.declare(&[&dying_into(&store), arguments].concat()).await;
        let (channel, exchange) = (site.channel().await, "amq.direct");
        let key = || site.name("-key").into();
        let (options, none) = (Default::default(), table(&[]));
        channel
            .queue_bind(site.name("").into(), exchange.into(), key(), options, none)
            .await
            .unwrap();

        let before = SystemTime::now() - Duration::from_secs(1);
        let properties = BasicProperties::default().with_message_id("7".into());
        let typed = [("count", AMQPValue::ShortInt(-7))];
        let lifetime = if reason == Reason::Expired { "1" } else { "600000" };
        let sent = properties.clone().with_headers(table(&typed)).with_expiration(lifetime.into());
        let confirm =
            channel.basic_publish(exchange.into(), key(), Default::default(), b"{}", sent);
        confirm.await.unwrap().await.unwrap();
        match reason {
            Reason::Rejected => reject_one(&site).await,
            Reason::Overflow => site.publish(b"{}", BasicProperties::default()).await,
            Reason::Exhausted => {
                site.take_and_give_back("", 1).await;
                site.take_and_give_back("", 1).await;
            }
            _ => {}
        }
        store.until_ready(1).await;
        site.get("").await;

        let queue = Queue::connect(site.address("")).await.unwrap();
        let kept = Queue::connect(store.address("")).await.unwrap();
        let letters = || {
            let letters = queue.dead_letters().reason(reason).since(before);
            if suffix == ".dlq" { letters } else { letters.kept_in(&kept) }
        };
        let found = letters().list().await.unwrap().collect().await.unwrap();
        assert_eq!(
            found.iter().map(|it| it.source()).collect::<Vec<_>>(),
            [&site.queue],
            "{reason}"
        );
        assert_eq!(letters().redrive().await.unwrap().finish().await.unwrap(), 1);

        let route = [
            ("wirecall-exchange", text(exchange)),
            ("wirecall-routing-key", text(&site.name("-key"))),
        ];
        let headers = table(&[&typed[..], &route].concat());
        let expected = properties.with_delivery_mode(2).with_headers(headers);
        assert_eq!(first_properties(&site).await, expected, "{reason}");
    }
}

async fn a_delay_is_not_taken_for_a_death(version: Version) {
    let site = Site::shared(version).await;
    site.declare(&dying_into(&site.beside(".dlq"))).await;
    wirecall::provision(site.address("")).await.unwrap();
    let producer = Producer::connect(site.address("")).await.unwrap();
    producer.send(numbered(0)).delay(Duration::from_millis(1500)).await.unwrap();
    site.until_ready(1).await;

    let queue = Queue::connect(site.address("")).await.unwrap();
    let other = Queue::connect(site.beside(".dlq").address("")).await.unwrap();
    let waiting = other.dead_letters().kept_in(&queue).list().await.unwrap();
    assert_eq!(waiting.collect().await.unwrap()[0].reason(), Reason::Unknown);
    reject_one(&site).await;
    until_dead(&queue, 1).await;
    let dead = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    assert_eq!((dead[0].reason(), dead[0].source()), (Reason::Rejected, &*site.queue));
}

async fn stay_in_order(version: Version, options: &str, count: usize) {
    let site = Site::shared(version).await;
    let queue = site.with_dead_letters(options, count).await;
    let all: Vec<_> = (0..count).collect();
    // Other tools rotate them too, and leave new messages behind the rotated ones.
    for taken in [count - 900, 5, 40, count - 800, 300] {
        site.take_and_give_back(".dlq", taken as u16).await;
    }
    let mut partial = queue.dead_letters().list().await.unwrap();
    assert_eq!(partial.next().await.unwrap().unwrap().message().id(), Some("0"));
    partial.close().await.unwrap();
    assert_eq!(listed(&queue).await, all);

    let mut killed = queue.dead_letters().redrive().await.unwrap();
    assert!(killed.advance().await.unwrap());
    _ = tokio::time::timeout(Duration::from_millis(5), killed.advance()).await;
    drop(killed);
    queue.dead_letters().redrive().await.unwrap().finish().await.unwrap();
    assert_eq!(site.depth(".dlq").await, (0, 0));
    drain(&site.address(options), count).await.assert_in_key_order();
}

async fn dead_letters_keep_their_order_through_partial_listings_and_killed_redrives(
    version: Version,
) {
    stay_in_order(version, "?queue-type=quorum", 3000).await;
    stay_in_order(version, "?queue-type=classic", 3000).await;
}

async fn so_do_more_dead_letters_than_are_sorted_in_memory(version: Version) {
    stay_in_order(version, "", 20_000).await;
}

/// That is more than a prefetch can be, and more windows than a quorum queue keeps in order.
async fn a_hundred_thousand_dead_letters_are_passed_in_order(version: Version) {
    const COUNT: usize = 100_000;
    let site = Site::shared(version).await;
    let queue = site.with_dead_letters("", COUNT).await;
    let last = queue.dead_letters().id((COUNT - 1).to_string());
    assert_eq!(last.redrive().await.unwrap().finish().await.unwrap(), 1);
    assert!(listed(&queue).await.into_iter().eq(0..COUNT - 1));
    site.delete(".dlq").await;
}

async fn a_closed_purge_leaves_none_of_its_dead_letters_behind(version: Version) {
    let site = Site::shared(version).await;
    let queue = site.with_dead_letters("", 3000).await;
    // With the first one kept, every ack is a frame of its own, and they pile up.
    let letters = (1..3000).fold(queue.dead_letters(), |letters, n| letters.id(n.to_string()));
    assert_eq!(letters.purge().await.unwrap().finish().await.unwrap(), 2999);
    assert_eq!(site.depth(".dlq").await, (1, 0));
}

async fn messages_move_to_sqlite_and_back(version: Version) {
    let (site, folder) = (Site::shared(version).await, tempfile::tempdir().unwrap());
    let rabbit = &site.address("");
    let sqlite = &format!("net.sqlite:{}/q.db#orders", folder.path().display());
    for address in [rabbit, sqlite] {
        wirecall::provision(address).await.unwrap();
    }
    let whole =
        |message: wirecall::Message| message.with_op("Orders.place").with_header("n", [0xff]);
    send(rabbit, keyed(500).map(whole)).await;
    for taken in [300, 7] {
        site.take_and_give_back("", taken).await;
    }

    for (from, to) in [(rabbit, sqlite), (sqlite, rabbit)] {
        let moving = Queue::connect(from).await.unwrap().move_to(to).await.unwrap();
        assert_eq!(moving.finish().await.unwrap(), 500);
        assert_eq!(Queue::connect(from).await.unwrap().stats().await.unwrap().ready, Some(0));
    }
    let runs = drain(rabbit, 500).await;
    runs.assert_in_key_order();
    assert_eq!(runs.attempts(), [1; 500]);
    for run in runs.all() {
        let message = run.cx.message();
        assert_eq!((message.op(), &message.body()[..]), (Some("Orders.place"), &b"{}"[..]));
        assert!(message.headers().any(|(name, value)| name == "n" && **value == [0xff]));
    }
}
