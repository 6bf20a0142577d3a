//! Prefetch, acks and redeliveries.

use std::time::Duration;

use wirecall::{Context, Endpoint};
use wirecall_integration_tests::{Proxy, Version};

use super::{QueueFixture, keyed, long_string};
use crate::harness::{HandlerRuns, Latch, eventually, hang, numbered, send, succeed};

on_each_version!(
    a_clean_stop_leaves_no_acked_message_behind,
    a_slow_worker_leaves_the_backlog_to_others,
    thirty_restarts_lose_nothing_and_keep_keys_in_order,
    thirty_restarts_lose_nothing_on_a_queue_with_the_default_delivery_limit,
    keys_run_in_order_after_requeues_have_reordered_the_queue,
    a_fixed_prefetch_keeps_keys_in_order_too,
    the_buffers_byte_limit_bounds_the_prefetch_of_large_messages,
    a_retry_whose_headers_outgrow_their_frame_runs_without_a_reconnect,
    a_late_ack_never_reaches_the_new_channel,
    after_a_jump_in_message_size_the_worker_reconnects_and_loses_nothing,
    reading_the_journal_while_it_is_created_causes_no_reconnect,
    a_message_that_the_client_library_cannot_parse_does_not_stop_the_worker,
);

async fn a_clean_stop_leaves_no_acked_message_behind(version: Version) {
    const COUNT: usize = 3000;
    let fixture = QueueFixture::shared(version).await;
    let endpoint = Endpoint::new(fixture.address("")).concurrency(64);
    // With the first message stuck, every ack is a frame of its own, and they pile up.
    let all_but_first = async |cx: Context| if cx.id() == "0" { hang(cx).await } else { Ok(()) };
    let runs = HandlerRuns::default();
    let worker = runs.serve(endpoint.drain(Duration::ZERO), all_but_first).await;
    send(&fixture.address(""), (0..COUNT).map(numbered)).await;
    eventually("the acks", || worker.status()[0].handled == COUNT as u64 - 1).await;
    worker.shutdown().await.unwrap();
    assert_eq!((runs.len(), fixture.depth("").await), (COUNT, (1, 0)));
}

async fn a_slow_worker_leaves_the_backlog_to_others(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let (slow, quick) = (HandlerRuns::default(), HandlerRuns::default());
    let _slow = slow.serve(Endpoint::new(fixture.address("")).concurrency(2), hang).await;
    send(&fixture.address(""), (0..200).map(numbered)).await;
    slow.wait_for(2).await;
    let (ready, unacked) = fixture.depth("").await;
    assert!(unacked <= 8, "it holds {unacked}");

    let _quick = quick.serve(Endpoint::new(fixture.address("")), succeed).await;
    quick.wait_for(ready as usize).await;
}

/// Starts and stops thirty workers, each of which prefetches messages and finishes none.
async fn restart_thirty_times(fixture: &QueueFixture<'_>, options: &str, count: u32) {
    let address = &fixture.address(options);
    for restart in 0..30 {
        let runs = HandlerRuns::default();
        // The crash guard is off, because it would blame a message that is running at each of these
        // stops.
        let worker =
            runs.serve(Endpoint::new(address).drain(Duration::ZERO).crashes(0), hang).await;
        runs.wait_for(1).await;
        if restart % 3 == 0 {
            worker.shutdown().await.unwrap();
        } else {
            drop(worker);
        }
        fixture.wait_for_ready(count).await;
    }
}

pub(super) async fn drain(address: &str, count: usize) -> HandlerRuns {
    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(address), succeed).await;
    eventually("every message", || runs.distinct_ids().len() == count).await;
    worker.shutdown().await.unwrap();
    runs
}

async fn thirty_restarts_lose_nothing_and_keep_keys_in_order(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    send(&fixture.address(""), keyed(300)).await;
    restart_thirty_times(&fixture, "", 300).await;

    let runs = drain(&fixture.address(""), 300).await;
    runs.assert_in_key_order();
    assert_eq!(runs.attempts(), [1; 300]);
}

async fn thirty_restarts_lose_nothing_on_a_queue_with_the_default_delivery_limit(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    fixture.declare(&[("x-queue-type", long_string("quorum"))]).await;
    send(&fixture.address(""), (0..10).map(numbered)).await;
    restart_thirty_times(&fixture, "?prefetch=100", 10).await;
    assert_eq!(drain(&fixture.address(""), 10).await.distinct_ids().len(), 10);
}

async fn keys_run_in_order_after_requeues_have_reordered_the_queue(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    send(&fixture.address(""), keyed(900)).await;
    for prefetch in [700, 5, 40] {
        let (runs, address) =
            (HandlerRuns::default(), fixture.address(&format!("?prefetch={prefetch}")));
        let worker = runs.serve(Endpoint::new(address).drain(Duration::ZERO), hang).await;
        runs.wait_for(1).await;
        worker.shutdown().await.unwrap();
        fixture.wait_for_ready(900).await;
    }
    drain(&fixture.address(""), 900).await.assert_in_key_order();
}

async fn a_late_ack_never_reaches_the_new_channel(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let proxy = Proxy::start(fixture.broker.port()).await;
    let (runs, latch) = (HandlerRuns::default(), Latch::default());
    let at_latch = latch.blocking(|_| true);
    let first_at_latch =
        move |cx: Context| if cx.id() == "0" { at_latch(cx) } else { Box::pin(hang(cx)) };
    let worker =
        runs.serve(Endpoint::new(fixture.address_at(proxy.port(), "")), first_at_latch).await;
    send(&fixture.address(""), [numbered(0)]).await;
    runs.wait_for(1).await;

    // While the worker is disconnected, another client takes the message. On the new channel, its
    // old delivery tag belongs to another message.
    proxy.refuse(true);
    proxy.cut();
    while fixture.get("").await.is_none() {}
    send(&fixture.address(""), (1..=5).map(numbered)).await;
    proxy.refuse(false);
    runs.wait_for(6).await;
    latch.open();
    eventually("the old handler to end", || worker.status()[0].running == 5).await;

    assert_eq!(fixture.depth("").await, (0, 5));
    assert_eq!(worker.status()[0].reconnects, 1);
    drop(worker);
    assert_eq!(drain(&fixture.address(""), 5).await.len(), 5);
}

async fn after_a_jump_in_message_size_the_worker_reconnects_and_loses_nothing(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let address = fixture.address("?queue-type=classic");
    wirecall::provision(&address).await.unwrap();
    let large = wirecall::Bytes::from(vec![0; 1 << 20]);
    let sized = |n| if n < 2000 { numbered(n) } else { numbered(n).with_body(large.clone()) };
    send(&address, (0..2100).map(sized)).await;

    // The large messages block their handlers, and arrive under the high prefetch that the small
    // ones have led to.
    let (runs, latch) = (HandlerRuns::default(), Latch::default());
    let worker = runs
        .serve(
            Endpoint::new(&address).buffer(4096, 4 << 20),
            latch.blocking(|cx| cx.message().body().len() > 2),
        )
        .await;
    eventually("a smaller prefetch", || worker.status()[0].reconnects > 0).await;
    latch.open();
    eventually("every message", || runs.distinct_ids().len() == 2100).await;
}

async fn a_message_that_the_client_library_cannot_parse_does_not_stop_the_worker(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    fixture.declare(&[]).await;
    // Only the broker's own client will write such a message.
    let publish = format!(
        r#"Nest = fun(_, Inner) -> [{{<<"t">>, table, Inner}}] end,
        Headers = [{{<<"n", 255>>, longstr, <<"v">>}} | lists:foldl(Nest, [], lists:seq(1, 500))],
        {{ok, Connection}} = amqp_connection:start({{amqp_params_direct,
            <<"guest">>, <<"guest">>, <<"/">>, node(), none, []}}),
        {{ok, Channel}} = amqp_connection:open_channel(Connection),
        Properties = rabbit_basic:properties([{{headers, Headers}}, {{message_id, <<"id", 200>>}}]),
        amqp_channel:call(Channel, {{'basic.publish', 0, <<>>, <<"{}">>, false, false}},
            {{amqp_msg, Properties, <<255, 0>>}}),
        amqp_connection:close(Connection)."#,
        fixture.queue
    );
    fixture
        .broker
        .ctl(&["eval", &format!("application:ensure_all_started(amqp_client), {publish}")])
        .await;
    send(&fixture.address(""), [numbered(2).with_body(vec![7; 1 << 20])]).await;

    let runs = HandlerRuns::default();
    let endpoint = Endpoint::new(fixture.address("")).concurrency(1).attempts(1);
    let worker = runs.serve(endpoint, crate::harness::fail).await;
    eventually("the dead letters", || worker.status()[0].dead_lettered == 2).await;
    assert_eq!((runs.ids(), worker.status()[0].reconnects), (vec!["id?".into(), "2".into()], 0));
    assert_eq!(runs.all()[0].cx.header("n?"), Some("v"));
    assert_eq!(fixture.get(".dlq").await.unwrap().data, b"\xff\x00");
}

async fn a_fixed_prefetch_keeps_keys_in_order_too(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let address = fixture.address("?prefetch=2");
    wirecall::provision(&address).await.unwrap();
    send(&address, (0..9).map(|n| numbered(n).with_key("k"))).await;
    for clean in [true, false] {
        let runs = HandlerRuns::default();
        let worker = runs.serve(Endpoint::new(&address).drain(Duration::ZERO), hang).await;
        runs.wait_for(1).await;
        if clean {
            worker.shutdown().await.unwrap();
        } else {
            drop(worker);
        }
        fixture.wait_for_ready(9).await;
    }
    drain(&address, 9).await.assert_in_key_order();
}

async fn the_buffers_byte_limit_bounds_the_prefetch_of_large_messages(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let address = fixture.address("?queue-type=classic");
    wirecall::provision(&address).await.unwrap();
    send(&address, (0..20).map(|n| numbered(n).with_body(vec![0; 1 << 20]))).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(Endpoint::new(&address).buffer(4096, 3 << 20), hang).await;
    runs.wait_for(3).await;
    let (_, unacked) = fixture.depth("").await;
    assert!(unacked <= 8, "it holds {unacked}");
}

async fn a_retry_whose_headers_outgrow_their_frame_runs_without_a_reconnect(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let runs = HandlerRuns::default();
    let fail_once = async |cx: Context| if cx.attempt() == 1 { Err("once".into()) } else { Ok(()) };
    let worker = runs.serve(Endpoint::new(fixture.address("")), fail_once).await;
    // The retry's copy fits in a frame until the delay queue adds its `x-death` header.
    let value = "v".repeat(130_850);
    let headers = super::table(&[("large", long_string(&value))]);
    fixture.publish(b"{}", lapin::BasicProperties::default().with_headers(headers)).await;

    eventually("the retry", || worker.status()[0].handled == 1).await;
    assert_eq!(runs.all()[1].cx.header("large"), Some(&*value));
    assert_eq!(worker.status()[0].reconnects, 0);
}

/// The first redelivery makes the crash guard create the journal, and the next ones make it read
/// the journal.
async fn reading_the_journal_while_it_is_created_causes_no_reconnect(version: Version) {
    for _ in 0..10 {
        let fixture = QueueFixture::shared(version).await;
        fixture.declare(&[("x-queue-type", long_string("quorum"))]).await;
        send(&fixture.address(""), (0..8).map(numbered)).await;
        fixture.consume_and_requeue("", 8).await;

        let runs = HandlerRuns::default();
        let worker = runs.serve(Endpoint::new(fixture.address("")), succeed).await;
        eventually("all to be settled", || worker.status()[0].handled >= 8).await;
        assert_eq!((worker.status()[0].reconnects, runs.len()), (0, 8));
        worker.shutdown().await.unwrap();
    }
}
