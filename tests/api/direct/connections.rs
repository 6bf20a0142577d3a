//! Connecting, keeping alive, reconnecting and closing.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use wirecall::{ConnectionState::*, Endpoint, ErrorKind, Health, Producer};

use super::{
    ANY_PORT, assert_fails,
    cable::Cable,
    desk::{DeskClient, Office, visit},
    seconds, until,
};

#[tokio::test(start_paused = true)]
async fn a_client_connects_now_or_at_its_first_call() {
    let cable = Cable::new();
    assert_fails(Producer::connect(cable.address("")).await, ErrorKind::Connection, "refused");
    let lazy = Producer::builder(cable.address("")).lazy().connect().await.unwrap();
    let desk = DeskClient::from(lazy.clone());
    assert_eq!((lazy.state(), cable.attempts().len()), (Idle, 1));
    assert_fails(desk.echo("".into()).await, ErrorKind::Connection, "refused");

    let office = Office::at(cable.address("")).await;
    let echoes = join_all((0..9).map(|_| desk.echo("".into()).into_future())).await;
    assert!(echoes.iter().all(Result::is_ok));
    assert_eq!((lazy.state(), office.sessions()), (Connected, 1));
    lazy.close().await.unwrap();
    assert_eq!(lazy.state(), Closed);
    assert_fails(desk.echo("".into()).await, ErrorKind::Closed, "the client is closed");
}

#[tokio::test(start_paused = true)]
async fn a_call_that_may_have_run_fails_and_is_not_repeated() {
    let cable = Cable::new();
    let office = Office::at(cable.address("")).await;
    let desk = office.client().await;
    let cutting = async {
        office.until_line("start a").await;
        cable.cut();
    };
    let (result, ()) = tokio::join!(desk.work("a".into(), 5000), cutting);
    assert_fails(result, ErrorKind::Connection, "may or may not have run");

    desk.work("b".into(), 1).await.unwrap();
    sleep(seconds(60)).await;
    assert_eq!(office.lines(), ["start a", "drop a", "start b", "end b"]);
}

#[tokio::test(start_paused = true)]
async fn a_client_rides_out_an_outage_at_a_falling_pace() {
    let cable = Cable::new();
    let desk = Office::at(cable.address("")).await.client().await;
    until("it has noticed", || desk.as_ref().state() == Reconnecting).await;
    assert_fails(desk.work("lost".into(), 1).await, ErrorKind::Timeout, "was not sent");
    let pauses = Vec::from_iter(cable.attempts()[1..].array_windows().map(|[a, b]| *b - *a));
    assert!(pauses[0] < seconds(1) && (8..16).contains(&pauses.len()), "{pauses:?}");

    let restarting = async {
        sleep(seconds(10)).await;
        Office::at(cable.address("")).await
    };
    let (result, office) = tokio::join!(desk.work("kept".into(), 1), restarting);
    assert_eq!((result.unwrap(), desk.as_ref().state()), ((), Connected));
    assert_eq!(office.lines(), ["start kept", "end kept"]);
}

#[tokio::test(start_paused = true)]
async fn pings_keep_a_quiet_session_and_end_a_dead_one() {
    let cable = Cable::new();
    let office = Office::at(cable.address("")).await;
    let desk = office.client().await;
    let session = office.clerk.subscribers.get(desk.subscribe().await.unwrap()).unwrap();
    sleep(seconds(3600)).await;
    assert!(!session.is_closed());

    cable.freeze();
    let (frozen, call) = (Instant::now(), desk.echo("".into()).timeout(seconds(600)));
    assert_fails(call.await, ErrorKind::Connection, "has not answered our pings");
    session.closed().await;
    assert!(frozen.elapsed() <= seconds(46));
    assert_ne!(desk.subscribe().await.unwrap(), session.id());
}

#[tokio::test(start_paused = true)]
async fn an_idle_session_closes_and_the_next_call_opens_another() {
    for (service, client) in [("idle-timeout=1m", ""), ("", "idle-timeout=1m")] {
        let cable = Cable::new();
        let office = Office::at(cable.address(service)).await;
        let desk = DeskClient::connect(cable.address(client)).await.unwrap();
        desk.work("long".into(), 100_000).timeout(seconds(200)).await.unwrap();
        sleep(seconds(59)).await;
        assert_eq!(office.sessions(), 1);
        sleep(seconds(600)).await;
        assert_eq!(
            (office.sessions(), desk.as_ref().state(), cable.attempts().len()),
            (0, Idle, 1)
        );
        desk.echo("".into()).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_call_fails_or_runs_twice_for_crossing_an_idle_close() {
    let office = Office::at(format!("{ANY_PORT}?idle-timeout=1ms")).await;
    let (desk, mut sessions) = (office.client().await, Vec::new());
    for round in 0..300 {
        desk.leave_work(round.to_string(), 0).await.unwrap();
        sessions.push(desk.subscribe().await.unwrap());
        std::thread::sleep(Duration::from_micros(round * 15));
    }
    desk.as_ref().close().await.unwrap();
    sessions.dedup();
    assert!(sessions.len() > 1);
    assert_eq!(office.lines().len(), 600);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_lets_calls_finish_and_their_clients_find_the_successor() {
    let cable = Cable::new();
    let office = Office::at(cable.address("")).await;
    let ((desk, _), handle) = (visit(office.address()).await, office.host.handle());
    desk.leave_work("one-way".into(), 4000).await.unwrap();
    let clerk = office.clerk.clone();
    let restarting = async {
        office.until_line("start two-way").await;
        let stopping = tokio::spawn(office.host.shutdown());
        until("it has noticed", || desk.as_ref().state() == Reconnecting).await;
        assert_eq!(handle.status()[0].health, Health::Draining);
        let successor = Office::at(cable.address("")).await;
        desk.work("next".into(), 1).await.unwrap();
        stopping.await.unwrap().unwrap();
        successor.lines()
    };
    let (result, next) = tokio::join!(desk.work("two-way".into(), 3000), restarting);
    result.unwrap();
    assert_eq!(clerk.journal.lines()[2..], ["end two-way", "end one-way"]);
    assert_eq!((next.len(), handle.status()[0].health), (2, Health::Stopped));
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_meets_its_deadline_whatever_handlers_and_peers_do() {
    let cable = Cable::new();
    let left = crate::shop::Journal::default();
    let own = left.clone();
    let endpoint = Endpoint::new(cable.address("")).drain(seconds(5)).on_disconnect(move |_| {
        own.write("left");
        async {}
    });
    let office = Office::with(endpoint).await;
    let (busy, _frozen) = (office.client().await, office.client().await);
    cable.freeze();
    let _silent = cable.plug();
    busy.leave_work("endless".into(), 1 << 40).await.unwrap();
    office.until_line("start endless").await;

    let began = Instant::now();
    office.host.shutdown().await.unwrap();
    assert_eq!(began.elapsed().as_secs(), 5);
    assert_eq!(office.clerk.journal.lines(), ["start endless", "drop endless"]);
    assert_eq!(left.lines(), ["left"; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_close_waits_for_the_calls_that_are_under_way() {
    let office = Office::at(Cable::new().address("")).await;
    let desk = office.client().await;
    let closing = async {
        office.until_line("start a").await;
        desk.as_ref().close().await.unwrap();
        office.lines()
    };
    let (result, lines) = tokio::join!(desk.work("a".into(), 5000), closing);
    assert_eq!((result.unwrap(), &*lines[1]), ((), "end a"));
}

#[tokio::test]
async fn a_dead_services_socket_file_is_taken_over_and_any_other_file_is_left() {
    let folder = tempfile::tempdir().unwrap();
    let (socket, notes) = (folder.path().join("desk.sock"), folder.path().join("notes"));
    drop(std::os::unix::net::UnixListener::bind(&socket).unwrap());
    let office = Office::at(format!("net.uds://{}", socket.display())).await;
    office.client().await.echo("".into()).await.unwrap();
    office.host.shutdown().await.unwrap();
    assert!(!socket.exists());

    std::fs::write(&notes, "mine").unwrap();
    let endpoint = Endpoint::new(format!("net.uds://{}", notes.display()));
    let host = wirecall::Host::new().serve(endpoint, wirecall::raw(async |_| Ok(())));
    assert_fails(host.start().await, ErrorKind::Address, "in use");
    assert_eq!(std::fs::read(&notes).unwrap(), b"mine");
}

#[tokio::test(start_paused = true)]
async fn a_close_that_cannot_vouch_for_its_calls_is_an_error() {
    let cable = Cable::new();
    let office = Office::at(cable.address("")).await;
    let desk = office.client().await;
    cable.freeze();
    desk.leave_work("unread".into(), 0).await.unwrap();
    assert_fails(desk.as_ref().close().await, ErrorKind::Connection, "did not finish in time");
}
