//! Calls from the service to its callers.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use wirecall::{Context, Endpoint, ErrorKind, Fault, Producer, Session};

use super::{
    assert_fails,
    cable::Cable,
    desk::{Closed, DeskClient, Office, Visitor, VisitorClient, VisitorService, visit},
    seconds, until,
};
use crate::shop::Journal;

#[tokio::test(start_paused = true)]
async fn a_service_keeps_a_callers_client_and_calls_it_until_the_session_ends() {
    let office = Office::at(Cable::new().address("")).await;
    let (desk, heard) = visit(office.address()).await;
    let session = office.clerk.subscribers.get(desk.subscribe().await.unwrap()).unwrap();
    let visitor: VisitorClient = session.client();

    sleep(seconds(600)).await;
    visitor.hear("later".into()).await.unwrap();
    assert_eq!(visitor.bounce(3).await.unwrap(), 3);
    assert_eq!(visitor.bounce(99).await.unwrap_err().detail(), Some(&Closed { opens_at: 7 }));
    assert_eq!(heard.lines(), ["later"]);

    drop(desk);
    session.closed().await;
    assert_fails(visitor.hear("gone".into()).await, ErrorKind::Connection, "session has ended");
    assert!(office.clerk.subscribers.sessions().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_callbacks_answer_is_read_while_every_handler_is_taken() {
    let office = Office::with(Endpoint::new(Cable::new().address("")).concurrency(1)).await;
    let (desk, _) = visit(office.address()).await;
    let calls = (0..50).map(|_| desk.bounce(1).into_future());
    assert_eq!(futures_util::future::try_join_all(calls).await.unwrap(), [1; 50]);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_serves_no_callbacks_says_so() {
    let office = Office::with(Endpoint::new(Cable::new().address("")).reveal_errors()).await;
    assert_fails(office.client().await.bounce(1).await, ErrorKind::Fault, "no operation");
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_has_stopped_is_dropped_from_a_group_and_holds_up_nobody() {
    let cable = Cable::new();
    let office = Office::with(Endpoint::new(cable.address("")).buffer(100, 50_000)).await;
    let (mut visitors, group) = (Vec::new(), &office.clerk.subscribers);
    for _ in 0..3 {
        let (desk, heard) = visit(office.address()).await;
        visitors.push((desk.subscribe().await.unwrap(), desk, heard));
    }
    cable.freeze();

    let (lines, began) = (Vec::from_iter((0..200).map(|n| format!("{n:1000}"))), Instant::now());
    let mut reached = Vec::new();
    for line in &lines {
        reached.push(group.send(|visitor: VisitorClient| visitor.hear(line.clone())).unwrap());
        sleep(Duration::from_millis(1)).await;
    }
    reached.dedup();
    assert_eq!((reached, began.elapsed().as_secs()), (vec![3, 2], 0));
    assert!(visitors[0].2.lines() == lines && visitors[1].2.lines() == lines);
    assert!(group.get(visitors[2].0).is_none());

    let two_way = group.send(|desk: DeskClient| desk.work("a".into(), 0));
    assert_fails(two_way, ErrorKind::Unsupported, "only one-way");
}

#[tokio::test(start_paused = true)]
async fn connect_comes_before_a_sessions_calls_and_disconnect_after_them() {
    let (cable, events) = (Cable::new(), Journal::default());
    let (connects, disconnects) = (events.clone(), events.clone());
    let endpoint = Endpoint::new(cable.address(""))
        .on_connect(move |session: Session| {
            let events = connects.clone();
            async move {
                sleep(seconds(1)).await;
                let answer = session.client::<VisitorClient>().bounce(0).await.unwrap();
                events.write(format!("connect {answer}"));
            }
        })
        .on_disconnect(move |session: Session| {
            disconnects.write(format!("disconnect {}", session.is_closed()));
            async {}
        });
    let clerk = super::desk::Clerk { journal: events.clone(), ..Default::default() };
    let host = super::desk::start(endpoint, super::desk::DeskService::new(clerk)).await;

    let (desk, _) = visit(cable.address("")).await;
    desk.leave_work("a".into(), 5000).await.unwrap();
    until("it runs", || events.lines().len() == 2).await;
    drop(desk);
    cable.cut();
    until("it has left", || host.status()[0].sessions == 0).await;
    assert_eq!(events.lines(), ["connect 0", "start a", "end a", "disconnect true"]);
}

#[tokio::test(start_paused = true)]
async fn a_session_that_connect_turns_away_runs_no_call() {
    for panics in [false, true] {
        let endpoint = Endpoint::new(Cable::new().address("")).on_connect(move |it| async move {
            sleep(seconds(1)).await;
            assert!(!panics, "as this test wants");
            it.close();
        });
        let office = Office::with(endpoint).await;
        let desk = office.client().await;
        desk.leave_work("a".into(), 0).await.unwrap();
        desk.work("b".into(), 0).await.unwrap_err();
        _ = desk.as_ref().close().await;
        until("it has left", || office.sessions() == 0).await;
        assert!(office.lines().is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_subscribes_anew_after_each_reconnect() {
    let (cable, heard) = (Cable::new(), Journal::default());
    let office = Office::at(cable.address("")).await;
    let losses = heard.clone();
    let _producer = Producer::builder(office.address())
        .serve(VisitorService::new(heard.clone()))
        .on_connect(|it| async move { _ = it.client::<DeskClient>().subscribe().await.unwrap() })
        .on_disconnect(move |_| {
            losses.write("lost");
            async {}
        })
        .connect()
        .await
        .unwrap();
    for round in ["one", "two"] {
        let reached = office.clerk.subscribers.send(|it: VisitorClient| it.hear(round.into()));
        assert_eq!(reached.unwrap(), 1);
        sleep(seconds(2)).await;
        cable.cut();
        sleep(seconds(2)).await;
    }
    assert_eq!(heard.lines(), ["one", "lost", "two", "lost"]);
}

#[tokio::test(start_paused = true)]
async fn answers_get_past_more_calls_than_the_other_end_holds() {
    let endpoint = Endpoint::new(Cable::new().address("")).concurrency(2).buffer(8, 1 << 20);
    let office = Office::with(endpoint).await;
    let ((desk, _), began) = (visit(office.address()).await, Instant::now());
    let calls = (0..500).map(|_| desk.bounce(1).into_future());
    assert_eq!(futures_util::future::try_join_all(calls).await.unwrap(), [1; 500]);
    assert_eq!(began.elapsed(), Duration::ZERO);
}

/// Asks the service something for each thing that it hears.
struct Curious(Journal);

impl Visitor for Curious {
    async fn hear(&self, cx: &Context, text: String) -> Result<(), Fault> {
        self.0.write(cx.session().unwrap().client::<DeskClient>().echo(text).await?);
        Ok(())
    }

    async fn bounce(&self, _: &Context, _: u32) -> Result<u32, Fault> {
        Ok(0)
    }
}

#[tokio::test(start_paused = true)]
async fn answers_get_past_a_burst_to_a_group_which_loses_nothing() {
    let (office, heard) = (Office::at(Cable::new().address("")).await, Journal::default());
    let producer =
        Producer::builder(office.address()).serve(VisitorService::new(Curious(heard.clone())));
    let desk = DeskClient::from(producer.connect().await.unwrap());
    desk.subscribe().await.unwrap();
    let lines = Vec::from_iter((0..6000).map(|n| n.to_string()));
    for line in &lines {
        office.clerk.subscribers.send(|it: VisitorClient| it.hear(line.clone())).unwrap();
    }
    sleep(seconds(1)).await;
    assert!(heard.lines() == lines);
}

#[tokio::test(start_paused = true)]
async fn a_large_reply_is_not_taken_for_a_slow_reader() {
    let office = Office::with(Endpoint::new(Cable::new().address("")).buffer(9, 1000)).await;
    let (desk, heard) = visit(office.address()).await;
    desk.subscribe().await.unwrap();
    let sending = async {
        while office.lines().is_empty() {
            tokio::task::yield_now().await;
        }
        tokio::task::yield_now().await;
        office.clerk.subscribers.send(|it: VisitorClient| it.hear("news".into())).unwrap()
    };
    let (reply, reached) = tokio::join!(desk.repeat(1 << 20), sending);
    assert_eq!((reply.unwrap().len(), reached), (1 << 20, 1));
    until("it is heard", || heard.lines() == ["news"]).await;
}
