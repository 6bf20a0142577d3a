//! ruststream on Kafka.

use std::num::NonZeroUsize;

use anyhow::Result;
use harness::{Job, Sender, Subject, handler};
use ruststream_rdkafka::prelude::*;

use crate::service::{OrderHandler, OrderSender, info};

pub struct Kafka;

/// Each librdkafka property in this file has the value that the bare client gives it.
fn broker(job: &Job) -> KafkaBroker {
    KafkaBroker::new([&job.host]).config("socket.nagle.disable", "true")
}

impl Subject for Kafka {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        let broker = broker(job)
            .producer_config("enable.idempotence", "true")
            .producer_config("linger.ms", "1");
        let connection = broker.connect().await?;
        Ok(OrderSender::new(job, connection, |connection| connection.publisher(Publish::default())))
    }

    async fn consume(job: &Job) -> Result<()> {
        let topic = KafkaTopic::new(&job.queue)
            .group(&job.group)
            .start(StartOffset::Earliest)
            // The default commits what has been fetched, whether or not it has been handled.
            .commit(Commit::Tracked)
            .config("fetch.queue.backoff.ms", "10")
            .config("fetch.wait.max.ms", "100")
            .config("queued.max.messages.kbytes", "16384");
        let workers = NonZeroUsize::try_from(job.concurrency)?;
        let app = RustStream::new(info()).with_broker(broker(job), |scope| {
            if job.load.keys == 0 {
                // A handler that never waits is fastest without a worker pool.
                scope.include(subscriber(topic, OrderHandler).build());
            } else {
                let topic = topic.lane_key(LaneKey::RecordKey);
                scope.include(subscriber(topic, OrderHandler).workers_by_key(workers).build());
            }
        });
        Ok(app.run_until(handler().finished()).await?)
    }
}
