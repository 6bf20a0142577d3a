//! The first release's stored formats can still be read on this broker.

use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{CommitMode, Consumer},
    message::{Header, OwnedHeaders},
    producer::{BaseProducer, BaseRecord, Producer},
};

use super::{FAST_HEARTBEAT, TIMEOUT, TopicFixture};
use crate::{
    harness::{HandlerRuns, numbered, send, succeed},
    samples::{assert_samples_are_read, read, string_entries},
};

#[tokio::test]
async fn the_first_releases_samples_are_read_intact() {
    let fixture = TopicFixture::with_partitions(1).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    let producer: BaseProducer = fixture.config().create().unwrap();
    for (name, suffix) in
        [("message.json", ""), ("retry.json", ".delay"), ("dead-letter.json", ".dlq")]
    {
        let (sample, topic) = (read(name), fixture.name(suffix));
        let headers = string_entries(&sample["kafka"]["headers"])
            .fold(OwnedHeaders::new(), |all, (key, value)| {
                all.insert(Header { key, value: Some(value) })
            });
        let record = BaseRecord::to(&topic).partition(0).headers(headers);
        let record = record.key(sample["kafka"]["key"].as_str().unwrap());
        producer.send(record.payload(sample["body"].as_str().unwrap())).unwrap();
    }
    producer.flush(TIMEOUT).unwrap();
    assert_samples_are_read(&fixture.address(FAST_HEARTBEAT)).await;
}

#[tokio::test]
async fn a_worker_resumes_from_each_version_of_the_commit_metadata() {
    let left: [&[(u32, u32)]; 3] =
        [&[(3, 3), (7, 1), (9, 1)], &[(3, 1), (4, 1), (7, 1), (8, 1), (9, 1)], &[(7, 1), (9, 1)]];
    let commits = read("kafka-commits.json");
    for (index, left) in left.into_iter().enumerate() {
        let (fixture, commit) = (TopicFixture::with_partitions(1).await, &commits[index]);
        send(&fixture.address(""), (0..10).map(numbered)).await;
        let mut list = TopicPartitionList::new();
        let mut entry = list.add_partition(&fixture.topic, 0);
        entry.set_offset(Offset::Offset(commit["offset"].as_i64().unwrap())).unwrap();
        entry.set_metadata(commit["metadata"].as_str().unwrap());
        fixture.offsets_client().commit(&list, CommitMode::Sync).unwrap();

        let runs = HandlerRuns::default();
        let worker = runs.serve(fixture.endpoint(), succeed).await;
        runs.wait_for(left.len()).await;
        worker.shutdown().await.unwrap();
        let numbers = runs.ids().into_iter().map(|id| id.parse().unwrap());
        let mut ran: Vec<(u32, u32)> = numbers.zip(runs.attempts()).collect();
        ran.sort();
        assert_eq!((&ran[..], fixture.committed(0).await.0), (left, Some(10)), "{commit}");
    }
}
