//! ruststream on SQS.

use std::{num::NonZeroUsize, time::Duration};

use anyhow::Result;
use harness::{Job, Order, Sender, Subject, handler};
use ruststream_sqs_sns::prelude::*;

use crate::service::{OrderSender, info};

/// A subscription has one receive in flight at a time. The bare client runs this many receives at
/// once.
const SUBSCRIPTIONS: usize = 8;
/// ruststream deletes each message with a separate request. With this many workers, the deletes for
/// one receive run in parallel.
const WORKERS: NonZeroUsize = NonZeroUsize::new(10).unwrap();
const LONG_POLL: Duration = Duration::from_secs(20);

pub struct Sqs;

/// An SQS queue can be subscribed to only through this macro.
#[subscriber(SqsQueue)]
async fn place(order: &Order) -> HandlerOutcome {
    handler().handle(order).await.map_or(HandlerOutcome::retry(), |()| HandlerOutcome::ack())
}

fn broker(job: &Job) -> SqsBroker {
    SqsBroker::new().endpoint(job.sqs_endpoint())
}

impl Subject for Sqs {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        Ok(OrderSender::new(job, broker(job).connect().await?, |connection| connection.publisher()))
    }

    async fn consume(job: &Job) -> Result<()> {
        let app = RustStream::new(info()).with_broker(broker(job), |scope| {
            for _ in 0..SUBSCRIPTIONS {
                scope.include(place.name(job.queue.clone()).wait(LONG_POLL).workers(WORKERS));
            }
        });
        Ok(app.run_until(handler().finished()).await?)
    }
}
