//! The settings of an endpoint and of a producer, and what each kind of fault does to a message.

use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep};
use wirecall::{
    ConnectionState, Context, DeadLetter, Endpoint, ErrorKind, Fault, Message, Outcome, Producer,
    ProducerBuilder, Reason, Report, testing::Harness,
};

use crate::{HOUR, Log, MINUTE, SECOND, json, run_paused};

/// Does what the body says.
pub async fn obey(cx: Context) -> Result<(), Fault> {
    match std::str::from_utf8(cx.message().body()).map_err(Fault::permanent)? {
        "fail" => Err(Fault::new("out of stock")),
        "fail once" if cx.attempt() == 1 => Err(std::io::Error::other("the disk is busy"))?,
        "wait an hour" if cx.attempt() == 1 => Err(Fault::retry_after(HOUR, "come back later")),
        "panic once" if cx.attempt() == 1 => panic!("on purpose"),
        "reject" => Err(Fault::permanent(String::from("no such item"))),
        "hang" => std::future::pending().await,
        _ => Ok(()),
    }
}

/// Sends each body to the queue `jobs`, with one key, and waits until the workers are idle.
async fn work(harness: &Harness, bodies: &[&'static str]) -> wirecall::Result<()> {
    let producer = Producer::connect(harness.address("jobs")).await?;
    for body in bodies {
        producer.send(Message::new(*body).with_id(*body).with_key("a").with_op("Jobs.run")).await?;
    }
    Ok(harness.idle().await)
}

fn describe(report: &Report) -> String {
    let outcome = match report.outcome() {
        Outcome::Handled => "handled".to_owned(),
        Outcome::Retrying(_) => "retrying".to_owned(),
        Outcome::DeadLettered(reason) => format!("dead-lettered as {reason}"),
        Outcome::Discarded(reason) => format!("discarded as {reason}"),
        _ => "something new".to_owned(),
    };
    format!("{}, attempt {}: {outcome}", report.message().id().unwrap(), report.attempt())
}

#[test]
fn faults_are_retried_and_then_dead_lettered() {
    run_paused(async {
        let mut harness = Harness::new();
        let endpoint = Endpoint::new(harness.address("jobs"))
            .concurrency(4)
            .buffer(256, 8 << 20)
            .attempts(2)
            .crashes(0)
            .backoff(SECOND, Duration::from_secs(2))
            .timeout(MINUTE)
            .max_message_size(16)
            .drain(SECOND);
        harness.serve(endpoint.clone(), wirecall::raw(obey)).await?;
        let bodies = [
            "fail",
            "fail once",
            "panic once",
            "reject",
            "hang",
            "wait an hour",
            "over sixteen bytes",
        ];
        work(&harness, &bodies).await?;

        let mut attempts: Vec<Report> = harness.attempts("jobs");
        attempts.retain(|it| it.message().id() != Some("over sixteen bytes"));
        attempts.sort_by_key(|it| {
            (bodies.iter().position(|body| it.message().body() == body), it.attempt())
        });
        let described: Vec<_> = attempts.iter().map(describe).collect();
        let expected = [
            "fail, attempt 1: retrying",
            "fail, attempt 2: dead-lettered as exhausted",
            "fail once, attempt 1: retrying",
            "fail once, attempt 2: handled",
            "panic once, attempt 1: retrying",
            "panic once, attempt 2: handled",
            "reject, attempt 1: dead-lettered as rejected",
            "hang, attempt 1: retrying",
            "hang, attempt 2: dead-lettered as exhausted",
            "wait an hour, attempt 1: retrying",
            "wait an hour, attempt 2: handled",
        ];
        assert_eq!(described, expected);
        assert!(attempts[2].fault().unwrap().error().is::<std::io::Error>());
        assert!(attempts[3].fault().is_none());
        assert!(attempts[3].elapsed() < HOUR);
        assert_eq!(attempts[9].outcome(), Outcome::Retrying(HOUR));

        let letters: Vec<DeadLetter> = harness.dead_letters("jobs");
        let reasons: Vec<_> = letters.iter().map(DeadLetter::reason).collect();
        assert_eq!(reasons.len(), 4);
        assert!(reasons.contains(&Reason::TooLarge));
        let letter = letters.iter().find(|it| it.message().id() == Some("fail")).unwrap().clone();
        assert_eq!((letter.attempts(), letter.error()), (2, "out of stock"));
        assert_eq!(letter.source(), harness.address("jobs"));
        assert!(letter.at().unwrap() > SystemTime::UNIX_EPOCH);
        let message = letter.into_message();
        assert_eq!((message.key(), message.op()), (Some("a"), Some("Jobs.run")));
        assert_eq!(message.body(), "fail");
        Ok(())
    });
}

#[test]
fn callbacks_reports_and_dead_letters_go_where_they_are_sent() {
    run_paused(async {
        let (mut harness, log) = (Harness::new(), Log::default());
        let (successes, failures) = (log.clone(), log.clone());
        let endpoint = Endpoint::new(harness.address("jobs"))
            .dead_letter_to(harness.address("failures"))
            .report_to(&harness.address("reports"))
            .on_success(move |report| {
                successes.push(describe(&report));
                async {}
            })
            .on_failure(move |report| {
                let failures = failures.clone();
                async move { failures.push(format!("{}", report.fault().unwrap())) }
            })
            .on_failure(async |report| drop(report.outcome()));
        harness.serve(endpoint, wirecall::raw(obey)).await?;
        work(&harness, &["good", "reject"]).await?;

        assert_eq!(log.sorted(), ["good, attempt 1: handled", "no such item"]);
        assert!(harness.dead_letters("jobs").is_empty());
        let letter = harness.sent("failures").remove(0);
        let record = json(letter.header("wirecall-fault").unwrap());
        assert_eq!((&record["reason"], &record["attempts"]), (&"rejected".into(), &1.into()));
        assert_eq!(DeadLetter::parse(letter).map(|it| it.reason()), Some(Reason::Rejected));

        let reports: Vec<_> = harness.sent("reports").iter().map(|it| json(it.body())).collect();
        let report = reports.iter().find(|it| it["id"] == "reject").unwrap();
        assert_eq!((reports.len(), &report["attempt"]), (2, &1.into()));
        assert_eq!([&report["op"], &report["key"]], ["Jobs.run", "a"]);
        assert_eq!([&report["reason"], &report["error"]], ["rejected", "no such item"]);
        for field in ["version", "outcome", "elapsed_ms", "source"] {
            assert!(!report[field].is_null(), "{field}");
        }
        Ok(())
    });
}

#[test]
fn at_most_once_retries_nothing_and_discard_keeps_nothing() {
    run_paused(async {
        let mut harness = Harness::new();
        let endpoint = Endpoint::new(harness.address("jobs")).at_most_once().discard();
        harness.serve(endpoint, wirecall::raw(obey)).await?;
        work(&harness, &["fail once"]).await?;
        let attempts = harness.attempts("jobs");
        assert!(matches!(&attempts[..], [only] if matches!(only.outcome(), Outcome::Discarded(_))));
        assert!(harness.dead_letters("jobs").is_empty());
        Ok(())
    });
}

#[test]
fn a_rate_limit_spaces_the_attempts() {
    run_paused(async {
        let (mut harness, start) = (Harness::new(), Instant::now());
        let endpoint = Endpoint::new(harness.address("jobs")).rate_limit(1, MINUTE);
        harness.serve(endpoint, wirecall::raw(|_| async { Ok(()) })).await?;
        work(&harness, &["1", "2", "3"]).await?;
        assert_eq!(harness.handled("jobs").len(), 3);
        assert!(start.elapsed() >= 2 * MINUTE);
        Ok(())
    });
}

#[test]
fn a_circuit_breaker_outlasts_an_outage() {
    run_paused(async {
        let (mut harness, outage_ends) = (Harness::new(), Instant::now() + HOUR);
        let endpoint =
            Endpoint::new(harness.address("jobs")).attempts(5).circuit_breaker(2, MINUTE);
        let handler = wirecall::raw(move |_| async move {
            if Instant::now() < outage_ends { Err("the database is down".into()) } else { Ok(()) }
        });
        harness.serve(endpoint, handler).await?;
        let producer = Producer::connect(harness.address("jobs")).await?;
        for _ in 0..4 {
            producer.send(Message::default()).await?;
        }
        harness.idle().await;
        assert_eq!((harness.handled("jobs").len(), harness.dead_letters("jobs").len()), (4, 0));
        Ok(())
    });
}

#[test]
fn spawned_work_learns_of_a_timeout() {
    run_paused(async {
        let (mut harness, log) = (Harness::new(), Log::default());
        let endpoint =
            Endpoint::new(harness.address("jobs")).attempts(1).timeout(SECOND).state(log.clone());
        let handler = wirecall::raw(|cx| async move {
            let deadline: Option<std::time::Instant> = cx.deadline();
            assert!(deadline.is_some() && !cx.is_cancelled());
            assert!(cx.session().is_none() && cx.peer().is_none());
            // The future of `cancelled` does not borrow the context.
            let (cancelled, clone) = (tokio::spawn(cx.cancelled()), cx.clone());
            tokio::spawn(async move {
                cancelled.await.unwrap();
                clone.get::<Log>().unwrap().push(format!(
                    "{} {}",
                    clone.id(),
                    clone.is_cancelled()
                ));
            });
            Ok(sleep(HOUR).await)
        });
        harness.serve(endpoint, handler).await?;
        work(&harness, &["slow"]).await?;
        log.wait_for(1).await;
        assert_eq!(log.lines(), ["slow true"]);
        Ok(())
    });
}

#[test]
fn a_producer_refuses_what_it_cannot_send() {
    run_paused(async {
        let harness = Harness::new();
        let builder: ProducerBuilder = Producer::builder(harness.address("jobs"));
        let producer =
            tokio::spawn(builder.timeout(SECOND).max_message_size(4).connect()).await??;
        assert_eq!(producer.state(), ConnectionState::Connected);
        producer.send(Message::new(vec![0; 4])).await?;

        let error = producer.send(Message::new(vec![0; 5])).await.unwrap_err();
        assert_eq!((error.kind(), error.is_temporary()), (ErrorKind::TooLarge, false));
        assert!(error.fault().is_none());
        assert_eq!(harness.sent("jobs").len(), 1);

        producer.clone().close().await?;
        assert_eq!(producer.state(), ConnectionState::Closed);
        match Producer::connect("net.no-such-scheme://jobs").await {
            Err(error) if error.kind() == ErrorKind::Address => Ok(()),
            other => panic!("{other:?}"),
        }
    });
}
