//! The first release's stored formats can still be read on this broker.

use super::fixture::{QueueFixture, QueueType};
use crate::samples::{assert_samples_are_read, read, string_entries};

#[tokio::test]
async fn the_first_releases_samples_are_read_intact() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let (queue, dlq) = (&fixture.queue, &fixture.dlq);
    for (name, queue) in [("message.json", queue), ("retry.json", queue), ("dead-letter.json", dlq)]
    {
        let sample = read(name);
        queue
            .put(sample["body"].as_str().unwrap(), &Vec::from_iter(string_entries(&sample["sqs"])))
            .await;
    }
    assert_samples_are_read(&fixture.address("wait=1s")).await;
}
