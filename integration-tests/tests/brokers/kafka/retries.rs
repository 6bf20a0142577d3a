use wirecall::{Context, Endpoint, ErrorKind, Fault, Health, Host, Producer};

use super::{BRISK, SECOND, Site};
use crate::runs::{Runs, becomes, eventually, fail, numbered, send, succeed};

#[tokio::test]
async fn retries_delays_and_dead_letters_stay_within_their_group() {
    let site = Site::with_partitions(1).await;
    let (failing, other) = (Runs::default(), Runs::default());
    let audit = Endpoint::new(site.address(&format!("group=audit-{}&{BRISK}", site.topic)));
    let worker = failing.serve(audit.attempts(3).backoff(SECOND, SECOND), fail).await;
    let _other = other.serve(site.endpoint(), succeed).await;

    let (producer, sent) =
        (Producer::connect(site.address("")).await.unwrap(), tokio::time::Instant::now());
    producer.send(numbered(1)).delay(SECOND * 5).await.unwrap();
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    producer.send(numbered(2)).await.unwrap();
    other.reach(2).await;
    assert_eq!(other.ids(), ["1", "2"]);
    assert!([&failing, &other].iter().all(|runs| runs.all()[0].at - sent >= SECOND * 5));
    assert!(site.exists(&format!(".audit-{}.dlq", site.topic)));
}

#[tokio::test]
async fn a_waiting_retry_leaves_its_partition_committed() {
    let site = Site::with_partitions(1).await;
    let later = async |_| Err(Fault::retry_after(SECOND * 3600, "on purpose"));
    let worker = Runs::default().serve(site.endpoint(), later).await;
    send(&site.address(""), (0..3000).map(numbered)).await;
    eventually("the retries", || worker.status()[0].retried == 3000).await;
    assert_eq!((site.committed(0).await.0, worker.status()[0].held), (Some(3000), 0));
}

#[tokio::test]
async fn without_provisioning_a_missing_topic_is_named() {
    let site = Site::with_partitions(1).await;
    let endpoint = Endpoint::new(site.address("provision=false"));
    let error = Host::new().serve(endpoint, wirecall::raw(succeed)).start().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains(&site.name(".delay")), "{error}");
    assert!(!site.exists(".delay") && !site.exists(".dlq"));
}

#[tokio::test]
async fn with_the_dead_letter_topic_gone_the_record_stays_uncommitted_until_it_is_back() {
    let site = Site::with_partitions(1).await;
    wirecall::provision(site.address("")).await.unwrap();
    let runs = Runs::default();
    let reject_first = async |cx: Context| match cx.id() {
        "0" => Err(Fault::permanent("on purpose")),
        _ => Ok(()),
    };
    let address = site.address(&format!("provision=false&{BRISK}"));
    let worker = runs.serve(Endpoint::new(address), reject_first).await;
    site.delete(".dlq").await;

    send(&site.address(""), (0..2).map(numbered)).await;
    becomes(&worker, Health::Degraded).await;
    while site.committed(0).await.0.is_none() {}
    assert_eq!((worker.status()[0].handled, site.committed(0).await.0), (1, Some(0)));

    wirecall::provision(site.address("")).await.unwrap();
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    assert_eq!((runs.len(), site.committed(0).await.0), (2, Some(2)));
}

#[tokio::test]
async fn a_delay_topic_with_too_few_partitions_is_refused() {
    let site = Site::with_partitions(1).await;
    Site { topic: site.name(".delay"), ..site.clone() }.create(1, &[]).await;
    let host = Host::new().serve(site.endpoint(), wirecall::raw(succeed));
    let error = host.start().await.unwrap_err();
    assert!(error.to_string().contains("needs 8 partitions"), "{error}");
}

#[tokio::test]
async fn at_most_once_makes_no_copy_of_a_delayed_message() {
    let site = Site::with_partitions(1).await;
    let producer = Producer::connect(site.address("")).await.unwrap();
    producer.send(numbered(0)).delay(SECOND * 3600).await.unwrap();
    producer.send(numbered(1)).await.unwrap();
    let runs = Runs::default();
    let worker = runs.serve(site.endpoint().at_most_once(), succeed).await;
    runs.reach(1).await;
    worker.shutdown().await.unwrap();
    assert_eq!((runs.ids(), site.committed(0).await.0), (vec!["1".into()], Some(0)));
}
