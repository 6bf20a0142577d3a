//! Calls from the service to its callers.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use wirecall::{Context, Endpoint, ErrorKind, Fault, Producer, Session};

use super::{
    assert_fails,
    demo::{
        Callback, CallbackClient, CallbackService, DeclaredFault, DemoClient, TestServer,
        connect_with_callbacks,
    },
    memory_network::MemoryNetwork,
    seconds, until,
};
use crate::shop::CallLog;

#[tokio::test(start_paused = true)]
async fn a_service_keeps_a_callers_client_and_calls_it_until_the_session_ends() {
    let server = TestServer::at(MemoryNetwork::new().address("")).await;
    let (client, notifications) = connect_with_callbacks(server.address()).await;
    let session = server.handler.subscribers.get(client.subscribe().await.unwrap()).unwrap();
    let callback: CallbackClient = session.client();

    sleep(seconds(600)).await;
    callback.notify("later".into()).await.unwrap();
    assert_eq!(callback.call_back(3).await.unwrap(), 3);
    assert_eq!(
        callback.call_back(99).await.unwrap_err().detail(),
        Some(&DeclaredFault { code: 7 })
    );
    assert_eq!(notifications.lines(), ["later"]);

    drop(client);
    session.closed().await;
    assert_fails(callback.notify("gone".into()).await, ErrorKind::Connection, "session has ended");
    assert!(server.handler.subscribers.sessions().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_callbacks_reply_is_read_while_every_handler_is_busy() {
    let server =
        TestServer::with(Endpoint::new(MemoryNetwork::new().address("")).concurrency(1)).await;
    let (client, _) = connect_with_callbacks(server.address()).await;
    let calls = (0..50).map(|_| client.call_back(1).into_future());
    assert_eq!(futures_util::future::try_join_all(calls).await.unwrap(), [1; 50]);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_serves_no_callbacks_says_so() {
    let server =
        TestServer::with(Endpoint::new(MemoryNetwork::new().address("")).reveal_errors()).await;
    assert_fails(server.client().await.call_back(1).await, ErrorKind::Fault, "no operation");
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_has_stopped_is_dropped_from_a_group_and_blocks_no_other() {
    let network = MemoryNetwork::new();
    let server = TestServer::with(Endpoint::new(network.address("")).buffer(100, 50_000)).await;
    let (mut subscribers, group) = (Vec::new(), &server.handler.subscribers);
    for _ in 0..3 {
        let (client, notifications) = connect_with_callbacks(server.address()).await;
        subscribers.push((client.subscribe().await.unwrap(), client, notifications));
    }
    network.freeze();

    let (lines, began) = (Vec::from_iter((0..200).map(|n| format!("{n:1000}"))), Instant::now());
    let mut reached = Vec::new();
    for line in &lines {
        reached.push(group.send(|callback: CallbackClient| callback.notify(line.clone())).unwrap());
        sleep(Duration::from_millis(1)).await;
    }
    reached.dedup();
    assert_eq!((reached, began.elapsed().as_secs()), (vec![3, 2], 0));
    assert!(subscribers[0].2.lines() == lines && subscribers[1].2.lines() == lines);
    assert!(group.get(subscribers[2].0).is_none());

    let two_way = group.send(|client: DemoClient| client.work("a".into(), 0));
    assert_fails(two_way, ErrorKind::Unsupported, "only one-way");
}

#[tokio::test(start_paused = true)]
async fn on_connect_runs_before_a_sessions_calls_and_on_disconnect_after_them() {
    let (network, events) = (MemoryNetwork::new(), CallLog::default());
    let (connects, disconnects) = (events.clone(), events.clone());
    let endpoint = Endpoint::new(network.address(""))
        .on_connect(move |session: Session| {
            let events = connects.clone();
            async move {
                sleep(seconds(1)).await;
                let answer = session.client::<CallbackClient>().call_back(0).await.unwrap();
                events.write(format!("connect {answer}"));
            }
        })
        .on_disconnect(move |session: Session| {
            disconnects.write(format!("disconnect {}", session.is_closed()));
            async {}
        });
    let handler = super::demo::DemoHandler { call_log: events.clone(), ..Default::default() };
    let host = super::demo::start(endpoint, super::demo::DemoService::new(handler)).await;

    let (client, _) = connect_with_callbacks(network.address("")).await;
    client.work_one_way("a".into(), 5000).await.unwrap();
    until("it runs", || events.lines().len() == 2).await;
    drop(client);
    network.cut();
    until("it has left", || host.status()[0].sessions == 0).await;
    assert_eq!(events.lines(), ["connect 0", "start a", "end a", "disconnect true"]);
}

#[tokio::test(start_paused = true)]
async fn a_session_that_on_connect_closes_runs_no_call() {
    for panics in [false, true] {
        let endpoint =
            Endpoint::new(MemoryNetwork::new().address("")).on_connect(move |it| async move {
                sleep(seconds(1)).await;
                assert!(!panics, "as this test wants");
                it.close();
            });
        let server = TestServer::with(endpoint).await;
        let client = server.client().await;
        client.work_one_way("a".into(), 0).await.unwrap();
        client.work("b".into(), 0).await.unwrap_err();
        _ = client.as_ref().close().await;
        until("it has left", || server.sessions() == 0).await;
        assert!(server.lines().is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_subscribes_anew_after_each_reconnect() {
    let (network, notifications) = (MemoryNetwork::new(), CallLog::default());
    let server = TestServer::at(network.address("")).await;
    let losses = notifications.clone();
    let _producer = Producer::builder(server.address())
        .serve(CallbackService::new(notifications.clone()))
        .on_connect(|it| async move { _ = it.client::<DemoClient>().subscribe().await.unwrap() })
        .on_disconnect(move |_| {
            losses.write("lost");
            async {}
        })
        .connect()
        .await
        .unwrap();
    for round in ["one", "two"] {
        let reached = server.handler.subscribers.send(|it: CallbackClient| it.notify(round.into()));
        assert_eq!(reached.unwrap(), 1);
        sleep(seconds(2)).await;
        network.cut();
        sleep(seconds(2)).await;
    }
    assert_eq!(notifications.lines(), ["one", "lost", "two", "lost"]);
}

#[tokio::test(start_paused = true)]
async fn replies_are_not_blocked_by_more_calls_than_the_peer_buffers() {
    let endpoint =
        Endpoint::new(MemoryNetwork::new().address("")).concurrency(2).buffer(8, 1 << 20);
    let server = TestServer::with(endpoint).await;
    let ((client, _), began) = (connect_with_callbacks(server.address()).await, Instant::now());
    let calls = (0..500).map(|_| client.call_back(1).into_future());
    assert_eq!(futures_util::future::try_join_all(calls).await.unwrap(), [1; 500]);
    assert_eq!(began.elapsed(), Duration::ZERO);
}

/// Calls the service's `echo` for each notification that it gets.
struct EchoingCallback(CallLog);

impl Callback for EchoingCallback {
    async fn notify(&self, cx: &Context, text: String) -> Result<(), Fault> {
        self.0.write(cx.session().unwrap().client::<DemoClient>().echo(text).await?);
        Ok(())
    }

    async fn call_back(&self, _: &Context, _: u32) -> Result<u32, Fault> {
        Ok(0)
    }
}

#[tokio::test(start_paused = true)]
async fn replies_are_not_blocked_by_a_burst_to_a_group_and_nothing_is_lost() {
    let (server, notifications) =
        (TestServer::at(MemoryNetwork::new().address("")).await, CallLog::default());
    let producer = Producer::builder(server.address())
        .serve(CallbackService::new(EchoingCallback(notifications.clone())));
    let client = DemoClient::from(producer.connect().await.unwrap());
    client.subscribe().await.unwrap();
    let lines = Vec::from_iter((0..6000).map(|n| n.to_string()));
    for line in &lines {
        server.handler.subscribers.send(|it: CallbackClient| it.notify(line.clone())).unwrap();
    }
    sleep(seconds(1)).await;
    assert!(notifications.lines() == lines);
}

#[tokio::test(start_paused = true)]
async fn a_large_reply_is_not_taken_for_a_slow_reader() {
    let server =
        TestServer::with(Endpoint::new(MemoryNetwork::new().address("")).buffer(9, 1000)).await;
    let (client, notifications) = connect_with_callbacks(server.address()).await;
    client.subscribe().await.unwrap();
    let sending = async {
        while server.lines().is_empty() {
            tokio::task::yield_now().await;
        }
        tokio::task::yield_now().await;
        server.handler.subscribers.send(|it: CallbackClient| it.notify("news".into())).unwrap()
    };
    let (reply, reached) = tokio::join!(client.repeat(1 << 20), sending);
    assert_eq!((reply.unwrap().len(), reached), (1 << 20, 1));
    until("the notification arrives", || notifications.lines() == ["news"]).await;
}
