use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{CommitMode, Consumer},
    message::{Header, OwnedHeaders},
    producer::{BaseProducer, BaseRecord, Producer},
};

use super::{BRISK, PATIENCE, Site};
use crate::{
    runs::{Runs, numbered, send, succeed},
    samples::{assert_all_open, read, texts},
};

#[tokio::test]
async fn the_samples_open_whole() {
    let site = Site::with_partitions(1).await;
    wirecall::provision(site.address("")).await.unwrap();
    let producer: BaseProducer = site.config().create().unwrap();
    for (name, suffix) in
        [("message.json", ""), ("retry.json", ".delay"), ("dead-letter.json", ".dlq")]
    {
        let (sample, topic) = (read(name), site.name(suffix));
        let headers = texts(&sample["kafka"]["headers"])
            .fold(OwnedHeaders::new(), |all, (key, value)| {
                all.insert(Header { key, value: Some(value) })
            });
        let record = BaseRecord::to(&topic).partition(0).headers(headers);
        let record = record.key(sample["kafka"]["key"].as_str().unwrap());
        producer.send(record.payload(sample["body"].as_str().unwrap())).unwrap();
    }
    producer.flush(PATIENCE).unwrap();
    assert_all_open(&site.address(BRISK)).await;
}

#[tokio::test]
async fn a_worker_resumes_from_each_version_of_the_commit_metadata() {
    let left: [&[(u32, u32)]; 3] =
        [&[(3, 3), (7, 1), (9, 1)], &[(3, 1), (4, 1), (7, 1), (8, 1), (9, 1)], &[(7, 1), (9, 1)]];
    let commits = read("kafka-commits.json");
    for (place, left) in left.into_iter().enumerate() {
        let (site, commit) = (Site::with_partitions(1).await, &commits[place]);
        send(&site.address(""), (0..10).map(numbered)).await;
        let mut list = TopicPartitionList::new();
        let mut entry = list.add_partition(&site.topic, 0);
        entry.set_offset(Offset::Offset(commit["offset"].as_i64().unwrap())).unwrap();
        entry.set_metadata(commit["metadata"].as_str().unwrap());
        site.onlooker().commit(&list, CommitMode::Sync).unwrap();

        let runs = Runs::default();
        let worker = runs.serve(site.endpoint(), succeed).await;
        runs.reach(left.len()).await;
        worker.shutdown().await.unwrap();
        let numbers = runs.ids().into_iter().map(|id| id.parse().unwrap());
        let mut ran: Vec<(u32, u32)> = numbers.zip(runs.attempts()).collect();
        ran.sort();
        assert_eq!((&ran[..], site.committed(0).await.0), (left, Some(10)), "{commit}");
    }
}
