//! The operator's tools of `wirecall::admin`.

use std::time::SystemTime;

use wirecall::{
    BoxError, DeadLetter, Endpoint, ErrorKind, Host, Message, Producer, Reason,
    admin::{DeadLetters, Listing, Queue, Stats, Transfer},
};

use crate::{HOUR, endpoints::obey, run, until};

fn ids(messages: Vec<Message>) -> Vec<String> {
    let mut ids: Vec<_> = messages.iter().map(|it| it.id().unwrap().to_owned()).collect();
    ids.sort();
    ids
}

async fn listed(letters: DeadLetters<'_>) -> wirecall::Result<Vec<String>> {
    let letters: Vec<DeadLetter> = letters.list().await?.collect().await?;
    Ok(ids(letters.into_iter().map(DeadLetter::into_message).collect()))
}

async fn waiting(queue: &Queue) -> wirecall::Result<Vec<String>> {
    Ok(ids(queue.peek(100).await?.collect().await?))
}

/// Makes a dead letter of each `(id, body)`.
async fn fail(endpoint: Endpoint, address: &str, jobs: &[(&'static str, &'static str)]) {
    let running =
        Host::new().serve(endpoint.attempts(1), wirecall::raw(obey)).start().await.unwrap();
    let producer = Producer::connect(address).await.unwrap();
    for &(id, body) in jobs {
        producer.send(Message::new(body)).id(id).key("a").await.unwrap();
    }
    until(|| running.status()[0].dead_lettered == jobs.len() as u64).await;
    running.shutdown().await.unwrap();
}

/// Uses every tool on the queues that `address` names. The transport of this program's own gets
/// the same treatment as the built-in ones.
pub async fn operate(address: impl Fn(&str) -> String) -> Result<(), BoxError> {
    let (jobs, other, kept) = (address("jobs"), address("other"), address("kept"));
    assert_eq!(Queue::connect(&jobs).await.unwrap_err().kind(), ErrorKind::NotFound);
    for queue in [&jobs, &other, &kept] {
        wirecall::provision(queue).await?;
    }
    let failing = [("1", "fail"), ("2", "reject"), ("3", "fail"), ("4", "reject"), ("5", "fail")];
    fail(Endpoint::new(&jobs), &jobs, &failing).await;

    let queue = tokio::spawn(Queue::connect(jobs.clone())).await??.force();
    let stats @ Stats { ready, in_flight, delayed, dead, .. } = queue.stats().await?;
    assert_eq!([ready, in_flight, delayed, dead], [Some(0), Some(0), Some(0), Some(5)]);
    assert_eq!(serde_json::to_value(&stats)?["dead"], 5);

    let mut letters: Listing<DeadLetter> = queue.dead_letters().list().await?;
    assert_eq!(letters.next().await?.unwrap().error(), "out of stock");
    tokio::spawn(letters.close()).await??;
    let (earlier, later) = (SystemTime::now() - HOUR, SystemTime::now() + HOUR);
    let recent = || queue.dead_letters().since(earlier).until(later);
    assert_eq!(listed(recent().reason(Reason::Rejected)).await?, ["2", "4"]);
    assert_eq!(listed(recent().id("1").id(String::from("4"))).await?, ["1", "4"]);
    assert!(listed(queue.dead_letters().since(later)).await?.is_empty());

    let mut purge: Transfer = recent().id("5").id("absent").purge().await?;
    while purge.advance().await? {}
    assert_eq!(purge.unmatched_ids().collect::<Vec<_>>(), ["absent"]);
    let _: Option<u64> = purge.total();
    assert!(purge.count() == 1 && purge.seen() >= 1);
    assert_eq!(purge.close().await?, 1);

    let redrive = recent().reason(Reason::Rejected).redrive_to(&other).await?;
    assert_eq!(tokio::spawn(redrive.finish()).await??, 2);
    assert_eq!(queue.dead_letters().redrive().await?.finish().await?, 2);
    assert_eq!(waiting(&queue).await?, ["1", "3"]);
    let mut peeked: Listing<Message> = queue.peek(1).await?;
    assert_eq!(peeked.next().await?.unwrap().key(), Some("a"));
    assert!(peeked.next().await?.is_none());

    assert_eq!(Queue::connect(&jobs).await?.move_to(&other).await?.finish().await?, 2);
    assert_eq!(waiting(&Queue::connect(&other).await?).await?, ["1", "2", "3", "4"]);

    fail(Endpoint::new(&jobs).dead_letter_to(&kept), &jobs, &[("6", "fail")]).await;
    let kept = Queue::connect(kept).await?;
    assert_eq!(listed(queue.dead_letters().kept_in(&kept)).await?, ["6"]);
    assert_eq!(queue.dead_letters().kept_in(&kept).redrive().await?.finish().await?, 1);

    let mut follow = queue.follow_to(other).await?;
    Producer::connect(&jobs).await?.send(Message::default()).await?;
    while follow.count() < 2 {
        assert!(follow.advance().await?);
    }
    assert_eq!(follow.close().await?, 2);
    Ok(())
}

#[test]
fn the_tools_work_on_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("queues.db");
    run(operate(move |name| format!("net.sqlite:{}#{name}", file.display())));
}

#[test]
fn the_tools_work_in_memory() {
    run(operate(|name| format!("net.memory://admin-{name}")));
}
