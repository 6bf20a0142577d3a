use std::time::Duration;

use wirecall::{Context, Endpoint};
use wirecall_integration_tests::{Proxy, Version};

use super::{Site, keyed, text};
use crate::runs::{Gate, Runs, eventually, hang, numbered, send, succeed};

on_each_version!(
    a_clean_stop_leaves_no_acked_message_behind,
    a_slow_worker_leaves_the_backlog_to_others,
    thirty_restarts_lose_nothing_and_keep_keys_in_order,
    thirty_restarts_lose_nothing_on_a_queue_with_the_default_delivery_limit,
    keys_are_put_back_in_order_after_the_queue_has_rotated_them,
    a_fixed_prefetch_keeps_keys_in_order_too,
    large_messages_are_never_prefetched_by_the_dozen,
    headers_that_outgrow_their_frame_stop_nothing,
    a_late_ack_never_reaches_the_new_channel,
    a_jump_in_message_size_is_ridden_out,
    a_journal_that_is_read_while_it_is_created_costs_no_connection,
    a_message_that_the_client_library_cannot_parse_stops_nothing,
);

async fn a_clean_stop_leaves_no_acked_message_behind(version: Version) {
    const COUNT: usize = 3000;
    let site = Site::shared(version).await;
    let endpoint = Endpoint::new(site.address("")).concurrency(64);
    // With the first message stuck, every ack is a frame of its own, and they pile up.
    let all_but_first = async |cx: Context| if cx.id() == "0" { hang(cx).await } else { Ok(()) };
    let runs = Runs::default();
    let worker = runs.serve(endpoint.drain(Duration::ZERO), all_but_first).await;
    send(&site.address(""), (0..COUNT).map(numbered)).await;
    eventually("the acks", || worker.status()[0].handled == COUNT as u64 - 1).await;
    worker.shutdown().await.unwrap();
    assert_eq!((runs.len(), site.depth("").await), (COUNT, (1, 0)));
}

async fn a_slow_worker_leaves_the_backlog_to_others(version: Version) {
    let site = Site::shared(version).await;
    let (slow, quick) = (Runs::default(), Runs::default());
    let _slow = slow.serve(Endpoint::new(site.address("")).concurrency(2), hang).await;
    send(&site.address(""), (0..200).map(numbered)).await;
    slow.reach(2).await;
    let (ready, unacked) = site.depth("").await;
    assert!(unacked <= 8, "it holds {unacked}");

    let _quick = quick.serve(Endpoint::new(site.address("")), succeed).await;
    quick.reach(ready as usize).await;
}

/// Starts and stops thirty workers, of which each has messages prefetched and finishes none.
async fn restart_thirty_times(site: &Site<'_>, options: &str, count: u32) {
    let address = &site.address(options);
    for restart in 0..30 {
        let runs = Runs::default();
        // To the crash guard, a message that runs at each of these deaths would be their cause.
        let worker =
            runs.serve(Endpoint::new(address).drain(Duration::ZERO).crashes(0), hang).await;
        runs.reach(1).await;
        if restart % 3 == 0 {
            worker.shutdown().await.unwrap();
        } else {
            drop(worker);
        }
        site.until_ready(count).await;
    }
}

pub(super) async fn drain(address: &str, count: usize) -> Runs {
    let runs = Runs::default();
    let worker = runs.serve(Endpoint::new(address), succeed).await;
    eventually("every message", || runs.distinct_ids().len() == count).await;
    worker.shutdown().await.unwrap();
    runs
}

async fn thirty_restarts_lose_nothing_and_keep_keys_in_order(version: Version) {
    let site = Site::shared(version).await;
    wirecall::provision(site.address("")).await.unwrap();
    send(&site.address(""), keyed(300)).await;
    restart_thirty_times(&site, "", 300).await;

    let runs = drain(&site.address(""), 300).await;
    runs.assert_in_key_order();
    assert_eq!(runs.attempts(), [1; 300]);
}

async fn thirty_restarts_lose_nothing_on_a_queue_with_the_default_delivery_limit(version: Version) {
    let site = Site::shared(version).await;
    site.declare(&[("x-queue-type", text("quorum"))]).await;
    send(&site.address(""), (0..10).map(numbered)).await;
    restart_thirty_times(&site, "?prefetch=100", 10).await;
    assert_eq!(drain(&site.address(""), 10).await.distinct_ids().len(), 10);
}

async fn keys_are_put_back_in_order_after_the_queue_has_rotated_them(version: Version) {
    let site = Site::shared(version).await;
    wirecall::provision(site.address("")).await.unwrap();
    send(&site.address(""), keyed(900)).await;
    for prefetch in [700, 5, 40] {
        let (runs, address) = (Runs::default(), site.address(&format!("?prefetch={prefetch}")));
        let worker = runs.serve(Endpoint::new(address).drain(Duration::ZERO), hang).await;
        runs.reach(1).await;
        worker.shutdown().await.unwrap();
        site.until_ready(900).await;
    }
    drain(&site.address(""), 900).await.assert_in_key_order();
}

async fn a_late_ack_never_reaches_the_new_channel(version: Version) {
    let site = Site::shared(version).await;
    let proxy = Proxy::start(site.broker.port()).await;
    let (runs, gate) = (Runs::default(), Gate::default());
    let at_gate = gate.before(|_| true);
    let first_at_gate =
        move |cx: Context| if cx.id() == "0" { at_gate(cx) } else { Box::pin(hang(cx)) };
    let worker = runs.serve(Endpoint::new(site.address_at(proxy.port(), "")), first_at_gate).await;
    send(&site.address(""), [numbered(0)]).await;
    runs.reach(1).await;

    // While the worker is away, someone else takes the message, so its old tag names another.
    proxy.refuse(true);
    proxy.cut();
    while site.get("").await.is_none() {}
    send(&site.address(""), (1..=5).map(numbered)).await;
    proxy.refuse(false);
    runs.reach(6).await;
    gate.open();
    eventually("the old handler to end", || worker.status()[0].running == 5).await;

    assert_eq!(site.depth("").await, (0, 5));
    assert_eq!(worker.status()[0].reconnects, 1);
    drop(worker);
    assert_eq!(drain(&site.address(""), 5).await.len(), 5);
}

async fn a_jump_in_message_size_is_ridden_out(version: Version) {
    let site = Site::shared(version).await;
    let address = site.address("?queue-type=classic");
    wirecall::provision(&address).await.unwrap();
    let large = wirecall::Bytes::from(vec![0; 1 << 20]);
    let sized = |n| if n < 2000 { numbered(n) } else { numbered(n).with_body(large.clone()) };
    send(&address, (0..2100).map(sized)).await;

    // The large ones are slow, and arrive under the prefetch that the small ones have earned.
    let (runs, gate) = (Runs::default(), Gate::default());
    let worker = runs
        .serve(
            Endpoint::new(&address).buffer(4096, 4 << 20),
            gate.before(|cx| cx.message().body().len() > 2),
        )
        .await;
    eventually("a smaller prefetch", || worker.status()[0].reconnects > 0).await;
    gate.open();
    eventually("every message", || runs.distinct_ids().len() == 2100).await;
}

async fn a_message_that_the_client_library_cannot_parse_stops_nothing(version: Version) {
    let site = Site::shared(version).await;
    site.declare(&[]).await;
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
        site.queue
    );
    site.broker
        .ctl(&["eval", &format!("application:ensure_all_started(amqp_client), {publish}")])
        .await;
    send(&site.address(""), [numbered(2).with_body(vec![7; 1 << 20])]).await;

    let runs = Runs::default();
    let endpoint = Endpoint::new(site.address("")).concurrency(1).attempts(1);
    let worker = runs.serve(endpoint, crate::runs::fail).await;
    eventually("the dead letters", || worker.status()[0].dead_lettered == 2).await;
    assert_eq!((runs.ids(), worker.status()[0].reconnects), (vec!["id?".into(), "2".into()], 0));
    assert_eq!(runs.all()[0].cx.header("n?"), Some("v"));
    assert_eq!(site.get(".dlq").await.unwrap().data, b"\xff\x00");
}

async fn a_fixed_prefetch_keeps_keys_in_order_too(version: Version) {
    let site = Site::shared(version).await;
    let address = site.address("?prefetch=2");
    wirecall::provision(&address).await.unwrap();
    send(&address, (0..9).map(|n| numbered(n).with_key("k"))).await;
    for clean in [true, false] {
        let runs = Runs::default();
        let worker = runs.serve(Endpoint::new(&address).drain(Duration::ZERO), hang).await;
        runs.reach(1).await;
        if clean {
            worker.shutdown().await.unwrap();
        } else {
            drop(worker);
        }
        site.until_ready(9).await;
    }
    drain(&address, 9).await.assert_in_key_order();
}

async fn large_messages_are_never_prefetched_by_the_dozen(version: Version) {
    let site = Site::shared(version).await;
    let address = site.address("?queue-type=classic");
    wirecall::provision(&address).await.unwrap();
    send(&address, (0..20).map(|n| numbered(n).with_body(vec![0; 1 << 20]))).await;
    let runs = Runs::default();
    let _worker = runs.serve(Endpoint::new(&address).buffer(4096, 3 << 20), hang).await;
    runs.reach(3).await;
    let (_, unacked) = site.depth("").await;
    assert!(unacked <= 8, "it holds {unacked}");
}

async fn headers_that_outgrow_their_frame_stop_nothing(version: Version) {
    let site = Site::shared(version).await;
    let runs = Runs::default();
    let fail_once = async |cx: Context| if cx.attempt() == 1 { Err("once".into()) } else { Ok(()) };
    let worker = runs.serve(Endpoint::new(site.address("")), fail_once).await;
    // The copy fits, until the delay tier adds its `x-death`.
    let value = "v".repeat(130_850);
    let headers = super::table(&[("large", text(&value))]);
    site.publish(b"{}", lapin::BasicProperties::default().with_headers(headers)).await;

    eventually("the retry", || worker.status()[0].handled == 1).await;
    assert_eq!(runs.all()[1].cx.header("large"), Some(&*value));
    assert_eq!(worker.status()[0].reconnects, 0);
}

/// The first redelivery has the guard create the journal, and the next ones have it read.
async fn a_journal_that_is_read_while_it_is_created_costs_no_connection(version: Version) {
    for _ in 0..10 {
        let site = Site::shared(version).await;
        site.declare(&[("x-queue-type", text("quorum"))]).await;
        send(&site.address(""), (0..8).map(numbered)).await;
        site.take_and_give_back("", 8).await;

        let runs = Runs::default();
        let worker = runs.serve(Endpoint::new(site.address("")), succeed).await;
        eventually("all to be settled", || worker.status()[0].handled >= 8).await;
        assert_eq!((worker.status()[0].reconnects, runs.len()), (0, 8));
        worker.shutdown().await.unwrap();
    }
}
