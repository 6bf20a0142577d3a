//! Calls, faults, deadlines and cancellation.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep, timeout};
use tower::{layer::layer_fn, service_fn, util::ServiceExt};
use wirecall::{
    Context, Endpoint, ErrorKind, Fault, Host, Message, MessagePack, Next, Producer, Reply,
};

use super::{
    ANY_PORT, assert_fails,
    certificates::Certificates,
    demo::{
        DeclaredFault, DemoClient, DemoHandler, DemoService, TestServer, connect_with_callbacks,
        start,
    },
    memory_network::MemoryNetwork,
    seconds, until,
};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_kind_of_address_carries_calls_faults_and_callbacks() {
    let (folder, tls) = (tempfile::tempdir().unwrap(), Certificates::new());
    let (server_tls, client_tls) = (tls.present("localhost"), tls.trust());
    let socket = format!("net.uds://{}/demo.sock", folder.path().display());
    for (address, server_options, client_options) in [
        ("net.tcp://localhost:0/demo", "", ""),
        ("net.tcp://localhost:0/demo", &server_tls, &client_tls),
        ("ws://localhost:0/demo", "", ""),
        ("wss://localhost:0/demo", &server_tls, &client_tls),
        (&socket, "", ""),
        (&socket, "", "posix-identity=true"),
        (&socket, &server_tls, &client_tls),
    ] {
        let server = TestServer::at(format!("{address}?{server_options}")).await;
        let (client, _) =
            connect_with_callbacks(format!("{}?{client_options}", server.address())).await;

        let texts = Vec::from_iter((0..300).map(|n| "é".repeat(if n == 7 { 1 << 20 } else { n })));
        let echoes = try_join_all(texts.iter().map(|text| client.echo(text.clone()).into_future()));
        assert!(echoes.await.unwrap() == texts, "{address}");
        let error = client.fail("declared".into()).await.unwrap_err();
        assert_eq!(error.detail(), Some(&DeclaredFault { code: 9 }));
        assert_eq!(client.call_back(6).await.unwrap(), 6);
        client.work_one_way("last".into(), 1).await.unwrap();
        client.as_ref().close().await.unwrap();
        assert_eq!(server.lines(), ["start last", "end last"], "{address}");
        server.host.shutdown().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_call_blocks_no_other() {
    let server = TestServer::at(MemoryNetwork::new().address("")).await;
    let client = server.client().await;
    client.work_one_way("one-way".into(), 3000).await.unwrap();
    let calls = [("slow", 2000), ("quick", 10)].map(|(name, it)| client.work(name.into(), it));
    try_join_all(calls.map(IntoFuture::into_future)).await.unwrap();
    assert_eq!(server.lines()[3..], ["end quick", "end slow"]);
}

#[tokio::test(start_paused = true)]
async fn one_way_calls_and_those_of_one_key_keep_their_order() {
    let server = TestServer::at(MemoryNetwork::new().address("")).await;
    let client = server.client().await;
    let calls = [
        client.work_one_way("a".into(), 50),
        client.work_one_way("b".into(), 1),
        client.work_one_way("k1".into(), 20).key("k"),
        client.work("k2".into(), 1).key("k"),
    ];
    try_join_all(calls.map(IntoFuture::into_future)).await.unwrap();
    client.as_ref().close().await.unwrap();
    let ends = server.lines().into_iter().filter(|line| line.starts_with("end"));
    assert_eq!(Vec::from_iter(ends), ["end k1", "end k2", "end a", "end b"]);
}

#[tokio::test]
async fn only_declared_and_visible_faults_reach_the_caller_and_none_ends_the_session() {
    let server = TestServer::at(ANY_PORT).await;
    let client = server.client().await;
    let session = client.subscribe().await.unwrap();

    let error = client.fail("declared".into()).await.unwrap_err();
    let fault = error.fault().unwrap();
    assert_eq!(
        (error.kind(), error.detail()),
        (ErrorKind::Fault, Some(&DeclaredFault { code: 9 }))
    );
    assert_eq!((fault.name(), fault.version()), (Some("DeclaredFault"), Some("2.1")));
    assert_eq!((fault.text(), fault.is_unexpected()), ("declared fault 9", false));
    assert_fails(client.fail("visible".into()).await, ErrorKind::Fault, "a visible fault");
    for how in ["io", "panic"] {
        let error = client.fail(how.into()).id("call-7").await.unwrap_err();
        assert!(
            error.fault().unwrap().is_unexpected()
                && !format!("{:?}", error.fault()).contains("s3cret")
        );
        assert_fails(Err::<(), _>(error), ErrorKind::Fault, "under the id call-7");
    }
    let untyped = |op, body| client.as_ref().request(Message::new(body).with_op(op));
    assert_fails(untyped("Demo.dance", "{}").await, ErrorKind::NotFound, "no operation");
    assert_fails(untyped("Demo.echo", "{}").await, ErrorKind::InvalidMessage, "missing field");
    assert_fails(client.echo("".into()).delay(seconds(1)).await, ErrorKind::Unsupported, "queue");

    assert_eq!(client.subscribe().await.unwrap(), session);
}

#[tokio::test]
async fn an_endpoint_can_reveal_or_map_its_unexpected_errors() {
    let revealing = TestServer::with(Endpoint::new(ANY_PORT).reveal_errors()).await;
    assert_fails(revealing.client().await.fail("io".into()).await, ErrorKind::Fault, "s3cret");

    let mapping = Endpoint::new(ANY_PORT).map_error(|cx, fault| {
        match (cx.header("tenant"), fault.error().is::<std::io::Error>()) {
            (Some(_), _) => panic!("the s3cret is out"),
            (None, true) => DeclaredFault { code: 1 }.into(),
            (None, false) => Fault::visible("sorry"),
        }
    });
    let server = TestServer::with(mapping).await;
    let client = server.client().await;
    let code = async |how: &str| {
        client.fail(how.into()).await.err()?.detail::<DeclaredFault>().map(|it| it.code)
    };
    assert_eq!((code("io").await, code("declared").await), (Some(1), Some(9)));
    assert_fails(client.fail("panic".into()).await, ErrorKind::Fault, "sorry");
    assert_fails(client.fail("io".into()).header("tenant", "x").await, ErrorKind::Fault, "its log");
}

#[tokio::test(start_paused = true)]
async fn a_handler_is_dropped_when_its_caller_or_its_endpoint_gives_up() {
    let server =
        TestServer::with(Endpoint::new(MemoryNetwork::new().address("")).timeout(seconds(5))).await;
    let (client, began) = (server.client().await, Instant::now());
    let work = |name: &str| client.work(name.into(), 60_000);

    assert_fails(work("a").timeout(seconds(1)).await, ErrorKind::Timeout, "within 1s");
    server.wait_for_line("drop a").await;
    timeout(seconds(1), work("b")).await.unwrap_err();
    server.wait_for_line("drop b").await;
    assert!(began.elapsed() < seconds(3));
    assert_fails(work("c").await, ErrorKind::Timeout, "ran out of time");
    assert_eq!(server.lines(), ["start a", "drop a", "start b", "drop b", "start c", "drop c"]);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_cancelled_while_it_waits_never_runs() {
    let server =
        TestServer::with(Endpoint::new(MemoryNetwork::new().address("")).concurrency(1)).await;
    let client = server.client().await;
    client.work_one_way("first".into(), 5000).await.unwrap();
    timeout(seconds(1), client.work("second".into(), 1)).await.unwrap_err();
    client.work("third".into(), 1).await.unwrap();
    assert_eq!(server.lines(), ["start first", "end first", "start third", "end third"]);
}

#[tokio::test(start_paused = true)]
async fn work_that_a_handler_spawned_is_cancelled_when_the_caller_drops_the_call() {
    let (sender, mut contexts) = tokio::sync::mpsc::unbounded_channel();
    let handler = wirecall::raw(move |cx| {
        sender.send(cx).unwrap();
        std::future::pending()
    });
    let (network, began) = (MemoryNetwork::new(), Instant::now());
    let _host = start(Endpoint::new(network.address("")), handler).await;
    let producer = Producer::connect(network.address("")).await.unwrap();
    let call = tokio::spawn(producer.request(Message::new("")).timeout(seconds(9)).into_future());

    let cx = contexts.recv().await.unwrap();
    assert_eq!((Instant::from_std(cx.deadline().unwrap()) - began).as_secs(), 9);
    assert!(!cx.is_cancelled());
    call.abort();
    timeout(seconds(1), cx.cancelled()).await.unwrap();
}

#[tokio::test]
async fn layers_state_and_headers_work_as_on_a_queue() {
    let tenant_filter = layer_fn(|next: Next| {
        service_fn(move |cx: Context| {
            let next = next.clone();
            async move {
                match cx.header("tenant") {
                    Some("south") => Err(Fault::visible("not from the south")),
                    Some("west") => Ok(Reply::default()),
                    _ => Ok(next.oneshot(cx).await?),
                }
            }
        })
    });
    let server = TestServer::with(Endpoint::new(ANY_PORT).layer(tenant_filter).state(7u8)).await;
    let client = server.client().await;
    let from = |tenant| client.describe().key("k").id("mine").header("tenant", tenant);
    assert_eq!(from("north").await.unwrap(), r#"Some("k") Some("north") Some(7)"#);
    assert_eq!((server.context().id(), server.context().is_cancelled()), ("mine", false));
    assert_fails(from("south").await, ErrorKind::Fault, "not from the south");
    assert_fails(from("west").await, ErrorKind::Fault, "its log");
    assert!(client.fail("declared".into()).await.unwrap_err().detail::<DeclaredFault>().is_some());
}

#[derive(Clone, PartialEq, prost::Message)]
struct Number {
    #[prost(int32, tag = "1")]
    value: i32,
}

#[wirecall::contract]
trait Negator {
    async fn negate(&self, #[body(protobuf)] number: Number) -> Result<Number, Fault>;
}

impl Negator for DemoHandler {
    async fn negate(&self, number: Number) -> Result<Number, Fault> {
        Ok(Number { value: -number.value })
    }
}

#[tokio::test]
async fn replies_and_faults_come_in_the_callers_codec() {
    let both = wirecall::Router::new().with(NegatorService::new(DemoHandler::default()));
    let host =
        start(Endpoint::new(ANY_PORT), both.with(DemoService::new(DemoHandler::default()))).await;
    let producer = Producer::builder(&host.status()[0].address).codec(MessagePack);
    let producer = producer.connect().await.unwrap();

    let reply = producer.request(Message::new(&b"\x81\xa4text\xa2hi"[..]).with_op("Demo.echo"));
    assert_eq!(reply.await.unwrap().body(), &b"\xa2hi"[..]);
    let error = DemoClient::from(producer.clone()).fail("declared".into()).await.unwrap_err();
    assert_eq!(error.detail(), Some(&DeclaredFault { code: 9 }));
    let negator = NegatorClient::from(producer);
    for value in [5, 0] {
        assert_eq!(negator.negate(Number { value }).await.unwrap().value, -value);
    }
}

#[tokio::test]
async fn a_body_over_either_ends_limit_fails_its_call_alone() {
    let server = TestServer::with(Endpoint::new(ANY_PORT).max_message_size(2000)).await;
    let small = Producer::builder(server.address()).max_message_size(100).connect().await.unwrap();
    let (client, small) = (server.client().await, DemoClient::from(small));
    let sessions = async || {
        join_all([&client, &small].map(|it| async { it.subscribe().await.unwrap() })).await
    };
    let before = sessions().await;

    assert_fails(client.echo("x".repeat(1 << 20)).await, ErrorKind::TooLarge, "limit is 2000");
    assert_fails(client.repeat(1 << 20).await, ErrorKind::TooLarge, "it has run");
    assert_fails(small.repeat(500).await, ErrorKind::TooLarge, "limit is 100");
    assert_eq!(sessions().await, before);
}

#[tokio::test(start_paused = true)]
async fn one_host_serves_a_contract_on_a_queue_and_on_a_connection() {
    let (handler, queue, network) =
        (DemoHandler::default(), "net.memory://both-ways", MemoryNetwork::new());
    let serve = |host: Host, it| host.serve(Endpoint::new(it), DemoService::new(handler.clone()));
    let addresses = [network.address(""), queue.to_owned()];
    let host = addresses.iter().fold(Host::new(), serve).start().await.unwrap();
    for address in &addresses {
        let client = DemoClient::connect(address).await.unwrap();
        client.work_one_way("a".into(), 1).await.unwrap();
        sleep(Duration::from_millis(10)).await;
    }
    until("both are handled", || host.status().iter().all(|status| status.handled == 1)).await;
    assert_eq!(host.status()[1].address, queue);
}

#[tokio::test]
async fn a_setting_for_the_other_kind_of_address_is_an_error() {
    let serve =
        |endpoint| Host::new().serve(endpoint, DemoService::new(DemoHandler::default())).start();
    let limited = Endpoint::new(ANY_PORT).rate_limit(1, seconds(1));
    assert_fails(serve(limited).await, ErrorKind::Config, "`rate_limit` is for queues");
    let dead_lettering = Endpoint::new("net.memory://dead-lettering").dead_letter_to(ANY_PORT);
    assert_fails(serve(dead_lettering).await, ErrorKind::Address, "has no queue");
    let lazy = Producer::builder("net.memory://lazy").lazy().connect().await;
    assert_fails(lazy, ErrorKind::Config, "`lazy` needs a direct address");
}
