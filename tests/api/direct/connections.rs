//! Connecting, keeping alive, reconnecting and closing.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use wirecall::{ConnectionState::*, Endpoint, ErrorKind, Health, Producer};

use super::{
    ANY_PORT, assert_fails,
    demo::{DemoClient, TestServer, connect_with_callbacks},
    memory_network::MemoryNetwork,
    seconds, until,
};

#[tokio::test(start_paused = true)]
async fn a_client_connects_now_or_at_its_first_call() {
    let network = MemoryNetwork::new();
    assert_fails(Producer::connect(network.address("")).await, ErrorKind::Connection, "refused");
    let lazy = Producer::builder(network.address("")).lazy().connect().await.unwrap();
    let client = DemoClient::from(lazy.clone());
    assert_eq!((lazy.state(), network.attempts().len()), (Idle, 1));
    assert_fails(client.echo("".into()).await, ErrorKind::Connection, "refused");

    let server = TestServer::at(network.address("")).await;
    let echoes = join_all((0..9).map(|_| client.echo("".into()).into_future())).await;
    assert!(echoes.iter().all(Result::is_ok));
    assert_eq!((lazy.state(), server.sessions()), (Connected, 1));
    lazy.close().await.unwrap();
    assert_eq!(lazy.state(), Closed);
    assert_fails(client.echo("".into()).await, ErrorKind::Closed, "the client is closed");
}

#[tokio::test(start_paused = true)]
async fn a_call_that_may_have_run_fails_and_is_not_repeated() {
    let network = MemoryNetwork::new();
    let server = TestServer::at(network.address("")).await;
    let client = server.client().await;
    let cutting = async {
        server.wait_for_line("start a").await;
        network.cut();
    };
    let (result, ()) = tokio::join!(client.work("a".into(), 5000), cutting);
    assert_fails(result, ErrorKind::Connection, "may or may not have run");

    client.work("b".into(), 1).await.unwrap();
    sleep(seconds(60)).await;
    assert_eq!(server.lines(), ["start a", "drop a", "start b", "end b"]);
}

#[tokio::test(start_paused = true)]
async fn a_client_reconnects_through_an_outage_with_growing_back_off() {
    let network = MemoryNetwork::new();
    let client = TestServer::at(network.address("")).await.client().await;
    until("it has noticed", || client.as_ref().state() == Reconnecting).await;
    assert_fails(client.work("lost".into(), 1).await, ErrorKind::Timeout, "was not sent");
    let pauses = Vec::from_iter(network.attempts()[1..].array_windows().map(|[a, b]| *b - *a));
    assert!(pauses[0] < seconds(1) && (8..16).contains(&pauses.len()), "{pauses:?}");

    let restarting = async {
        sleep(seconds(10)).await;
        TestServer::at(network.address("")).await
    };
    let (result, server) = tokio::join!(client.work("kept".into(), 1), restarting);
    assert_eq!((result.unwrap(), client.as_ref().state()), ((), Connected));
    assert_eq!(server.lines(), ["start kept", "end kept"]);
}

#[tokio::test(start_paused = true)]
async fn pings_keep_a_quiet_session_and_end_a_dead_one() {
    let network = MemoryNetwork::new();
    let server = TestServer::at(network.address("")).await;
    let client = server.client().await;
    let session = server.handler.subscribers.get(client.subscribe().await.unwrap()).unwrap();
    sleep(seconds(3600)).await;
    assert!(!session.is_closed());

    network.freeze();
    let (frozen, call) = (Instant::now(), client.echo("".into()).timeout(seconds(600)));
    assert_fails(call.await, ErrorKind::Connection, "has not answered our pings");
    session.closed().await;
    assert!(frozen.elapsed() <= seconds(46));
    assert_ne!(client.subscribe().await.unwrap(), session.id());
}

#[tokio::test(start_paused = true)]
async fn an_idle_session_closes_and_the_next_call_opens_another() {
    for (server_options, client_options) in [("idle-timeout=1m", ""), ("", "idle-timeout=1m")] {
        let network = MemoryNetwork::new();
        let server = TestServer::at(network.address(server_options)).await;
        let client = DemoClient::connect(network.address(client_options)).await.unwrap();
        client.work("long".into(), 100_000).timeout(seconds(200)).await.unwrap();
        sleep(seconds(59)).await;
        assert_eq!(server.sessions(), 1);
        sleep(seconds(600)).await;
        assert_eq!(
            (server.sessions(), client.as_ref().state(), network.attempts().len()),
            (0, Idle, 1)
        );
        client.echo("".into()).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_call_that_races_with_an_idle_close_neither_fails_nor_runs_twice() {
    let server = TestServer::at(format!("{ANY_PORT}?idle-timeout=1ms")).await;
    let (client, mut sessions) = (server.client().await, Vec::new());
    for round in 0..300 {
        client.work_one_way(round.to_string(), 0).await.unwrap();
        sessions.push(client.subscribe().await.unwrap());
        std::thread::sleep(Duration::from_micros(round * 15));
    }
    client.as_ref().close().await.unwrap();
    sessions.dedup();
    assert!(sessions.len() > 1);
    assert_eq!(server.lines().len(), 600);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_lets_calls_finish_and_their_clients_find_the_successor() {
    let network = MemoryNetwork::new();
    let server = TestServer::at(network.address("")).await;
    let ((client, _), handle) =
        (connect_with_callbacks(server.address()).await, server.host.handle());
    client.work_one_way("one-way".into(), 4000).await.unwrap();
    let handler = server.handler.clone();
    let restarting = async {
        server.wait_for_line("start two-way").await;
        let stopping = tokio::spawn(server.host.shutdown());
        until("it has noticed", || client.as_ref().state() == Reconnecting).await;
        assert_eq!(handle.status()[0].health, Health::Draining);
        let successor = TestServer::at(network.address("")).await;
        client.work("next".into(), 1).await.unwrap();
        stopping.await.unwrap().unwrap();
        successor.lines()
    };
    let (result, next) = tokio::join!(client.work("two-way".into(), 3000), restarting);
    result.unwrap();
    assert_eq!(handler.call_log.lines()[2..], ["end two-way", "end one-way"]);
    assert_eq!((next.len(), handle.status()[0].health), (2, Health::Stopped));
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_meets_its_deadline_whatever_handlers_and_peers_do() {
    let network = MemoryNetwork::new();
    let left = crate::shop::CallLog::default();
    let own = left.clone();
    let endpoint = Endpoint::new(network.address("")).drain(seconds(5)).on_disconnect(move |_| {
        own.write("left");
        async {}
    });
    let server = TestServer::with(endpoint).await;
    let (busy, _frozen) = (server.client().await, server.client().await);
    network.freeze();
    let _silent = network.connect();
    busy.work_one_way("endless".into(), 1 << 40).await.unwrap();
    server.wait_for_line("start endless").await;

    let began = Instant::now();
    server.host.shutdown().await.unwrap();
    assert_eq!(began.elapsed().as_secs(), 5);
    assert_eq!(server.handler.call_log.lines(), ["start endless", "drop endless"]);
    assert_eq!(left.lines(), ["left"; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_close_waits_for_the_calls_that_are_under_way() {
    let server = TestServer::at(MemoryNetwork::new().address("")).await;
    let client = server.client().await;
    let closing = async {
        server.wait_for_line("start a").await;
        client.as_ref().close().await.unwrap();
        server.lines()
    };
    let (result, lines) = tokio::join!(client.work("a".into(), 5000), closing);
    assert_eq!((result.unwrap(), &*lines[1]), ((), "end a"));
}

#[tokio::test]
async fn a_dead_services_socket_file_is_taken_over_and_any_other_file_is_left() {
    let folder = tempfile::tempdir().unwrap();
    let (socket, notes) = (folder.path().join("demo.sock"), folder.path().join("notes"));
    drop(std::os::unix::net::UnixListener::bind(&socket).unwrap());
    let server = TestServer::at(format!("net.uds://{}", socket.display())).await;
    server.client().await.echo("".into()).await.unwrap();
    server.host.shutdown().await.unwrap();
    assert!(!socket.exists());

    std::fs::write(&notes, "mine").unwrap();
    let endpoint = Endpoint::new(format!("net.uds://{}", notes.display()));
    let host = wirecall::Host::new().serve(endpoint, wirecall::raw(async |_| Ok(())));
    assert_fails(host.start().await, ErrorKind::Address, "in use");
    assert_eq!(std::fs::read(&notes).unwrap(), b"mine");
}

#[tokio::test(start_paused = true)]
async fn a_close_that_cannot_confirm_its_calls_is_an_error() {
    let network = MemoryNetwork::new();
    let server = TestServer::at(network.address("")).await;
    let client = server.client().await;
    network.freeze();
    client.work_one_way("unread".into(), 0).await.unwrap();
    assert_fails(client.as_ref().close().await, ErrorKind::Connection, "did not finish in time");
}
