use std::{num::NonZeroUsize, time::Duration};

use anyhow::Result;
use contest::{Contender, Job, Order, Sender, handler};
use ruststream_sqs_sns::prelude::*;

use crate::service::{Outlet, info};

/// A subscription has one receive under way at a time. The bare client has this many.
const SUBSCRIPTIONS: usize = 8;
/// Each message has a delete request of its own. With this many, those of one receive overlap.
const WORKERS: NonZeroUsize = NonZeroUsize::new(10).unwrap();
const LONG_POLL: Duration = Duration::from_secs(20);

pub struct Sqs;

/// A queue of SQS can be named only through the macro.
#[subscriber(SqsQueue)]
async fn place(order: &Order) -> HandlerOutcome {
    handler().handle(order).await.map_or(HandlerOutcome::retry(), |()| HandlerOutcome::ack())
}

fn broker(job: &Job) -> SqsBroker {
    SqsBroker::new().endpoint(job.sqs_endpoint())
}

impl Contender for Sqs {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        Ok(Outlet::new(job, broker(job).connect().await?, |connection| connection.publisher()))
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
