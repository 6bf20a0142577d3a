//! Limits on calls, sessions and connections, and endpoints that share a port.

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep, timeout};
use wirecall::{Endpoint, ErrorKind, Health, Host};

use super::{
    assert_fails,
    demo::{DemoClient, DemoHandler, DemoService, TestServer},
    memory_network::MemoryNetwork,
    seconds, until,
};

#[tokio::test(start_paused = true)]
async fn the_concurrency_holds_across_sessions_and_can_be_changed() {
    let server =
        TestServer::with(Endpoint::new(MemoryNetwork::new().address("")).concurrency(4)).await;
    let (clients, handle) = ([server.client().await, server.client().await], server.host.handle());
    let twelve_calls = async || {
        let calls = (0..12).map(|n| clients[n % 2].work(n.to_string(), 1000).into_future());
        let began = Instant::now();
        try_join_all(calls).await.unwrap();
        began.elapsed().as_secs()
    };
    assert_eq!(twelve_calls().await, 3);
    handle.endpoints()[0].set_concurrency(6).unwrap();
    assert_eq!(twelve_calls().await, 2);

    handle.pause();
    let resuming = async {
        sleep(seconds(5)).await;
        assert_eq!(handle.status()[0].health, Health::Paused);
        handle.resume();
    };
    assert_eq!(tokio::join!(twelve_calls(), resuming).0, 7);
    assert_eq!(handle.status()[0].handled, 36);
}

#[tokio::test(start_paused = true)]
async fn a_busy_session_does_not_starve_another() {
    let server =
        TestServer::with(Endpoint::new(MemoryNetwork::new().address("")).concurrency(2)).await;
    let (busy, other) = (server.client().await, server.client().await);
    for key in 0..100 {
        busy.work_one_way("busy".into(), 1000).key(key.to_string()).await.unwrap();
    }
    timeout(seconds(3), other.echo("".into())).await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_sender_that_outruns_its_service_is_slowed_and_loses_nothing() {
    let address = MemoryNetwork::new().address("keep-alive=1s");
    let server = TestServer::with(Endpoint::new(&address).concurrency(1).buffer(2, 1 << 20)).await;
    let client = DemoClient::connect(&address).await.unwrap();
    let names = Vec::from_iter((0..20).map(|n| format!("{n:8000}")));
    for (sent, name) in names.iter().enumerate() {
        client.work_one_way(name.clone(), 10_000).await.unwrap();
        assert!(sent < server.lines().len() / 2 + 2, "the service holds too many");
    }
    sleep(seconds(200)).await;
    let expected = names.iter().flat_map(|name| ["start", "end"].map(|it| format!("{it} {name}")));
    assert!(server.lines() == Vec::from_iter(expected));
}

#[tokio::test(start_paused = true)]
async fn a_client_over_the_limit_is_refused_until_another_disconnects() {
    for limit in ["max-sessions=2", "max-connections=2"] {
        let server = TestServer::at(MemoryNetwork::new().address(limit)).await;
        let (first, _second) = (server.client().await, server.client().await);
        let third = DemoClient::connect(server.address()).await;
        assert_fails(third, ErrorKind::Refused, "all the connections it takes");
        first.as_ref().close().await.unwrap();
        until("it has left", || server.sessions() == 1).await;
        server.client().await.echo("".into()).await.unwrap();
    }
}

#[tokio::test]
async fn endpoints_share_a_port_or_a_socket_by_their_paths() {
    let folder = tempfile::tempdir().unwrap();
    let socket = format!("net.uds://{}/shared.sock#", folder.path().display());
    for base in ["net.tcp://127.0.0.1:0/", "ws://127.0.0.1:0/", &socket] {
        let serve = |host: Host, (name, number): (&str, u8)| {
            let endpoint = Endpoint::new(format!("{base}{name}")).state(number);
            host.serve(endpoint, DemoService::new(DemoHandler::default()))
        };
        let host = [("front", 1), ("back/room", 2)].into_iter().fold(Host::new(), serve);
        let host = host.start().await.unwrap();
        let bound = host.status()[0].address.strip_suffix("front").unwrap().to_owned();
        for (name, expected) in [("front", "Some(1)"), ("Back/Room/", "Some(2)")] {
            let client = DemoClient::connect(format!("{bound}{name}")).await.unwrap();
            assert!(client.describe().await.unwrap().ends_with(expected));
        }
        let missing = DemoClient::connect(format!("{bound}back")).await;
        assert_fails(missing, ErrorKind::NotFound, "no endpoint at this path");

        let clash = [("a", 1), ("A/", 2)].into_iter().fold(Host::new(), serve).start().await;
        assert_fails(clash, ErrorKind::Config, "two endpoints have this address");
        let endpoint = Endpoint::new(&bound);
        let second =
            Host::new().serve(endpoint, DemoService::new(DemoHandler::default())).start().await;
        assert_fails(second, ErrorKind::Address, "in use");
    }
}
