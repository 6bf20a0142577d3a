//! ruststream on RabbitMQ.

use std::{
    num::{NonZeroU16, NonZeroUsize},
    time::Duration,
};

use anyhow::Result;
use harness::{Job, Sender, Subject, handler};
use ruststream_lapin::prelude::*;
use tokio::time::sleep;

use crate::service::{OrderHandler, OrderSender, info};

const PREFETCH: NonZeroU16 = NonZeroU16::new(2000).unwrap();
/// A worker waits for its ack to be written, so it takes many to keep the acks flowing.
const WORKERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Closing can overtake the last acks on their way to a quorum queue. This wait is not timed.
const CLOSE_DELAY: Duration = Duration::from_millis(500);

pub struct RabbitMq;

impl Subject for RabbitMq {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        let connection = LapinBroker::new(job.amqp_url()).connect().await?;
        let policy = Publish::default().persistent(true).confirms();
        Ok(OrderSender::new(job, connection, |connection| connection.publisher(policy)))
    }

    async fn consume(job: &Job) -> Result<()> {
        let broker = LapinBroker::new(job.amqp_url()).prefetch(PREFETCH);
        let app = RustStream::new(info()).with_broker(broker, |scope| {
            let queue = RabbitQuorumQueue::new(&job.queue);
            scope.include(subscriber(queue, OrderHandler).workers(WORKERS).build());
        });
        let settled = async {
            handler().finished().await;
            sleep(CLOSE_DELAY).await;
        };
        Ok(app.run_until(settled).await?)
    }
}
