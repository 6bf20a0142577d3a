use super::site::{Kind, Site};
use crate::samples::{assert_all_open, read, texts};

#[tokio::test]
async fn the_samples_open_whole() {
    let site = Site::new(Kind::Standard).await;
    let (queue, dlq) = (&site.queue, &site.dlq);
    for (name, queue) in [("message.json", queue), ("retry.json", queue), ("dead-letter.json", dlq)]
    {
        let sample = read(name);
        queue.put(sample["body"].as_str().unwrap(), &Vec::from_iter(texts(&sample["sqs"]))).await;
    }
    assert_all_open(&site.address("wait=1s")).await;
}
