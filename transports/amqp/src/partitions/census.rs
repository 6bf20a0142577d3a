//! The task that counts a partitioned queue's workers, and starts this worker's hand-overs.
//!
//! Workers signal to each other with consumers on two empty queues, which the broker counts. So a
//! signal ends with its worker's connection, and nothing is left to clean up.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt};
use lapin::{
    Channel, Consumer,
    options::{BasicCancelOptions, BasicConsumeOptions, QueueDeclareOptions},
    types::FieldTable,
};
use tokio::time::{Instant, sleep, timeout};
use wirecall_core::{Error, Result, transport::pause_after};

use super::{balance::Census, receiver::Shared, state::Phase};
use crate::{address::Settings, connection::AmqpConnection, error::failed, topology::QueueRole};

const INTERVAL: Duration = Duration::from_millis(500);
/// How long a census that is under way, and the closing of its connection, may delay a shutdown.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

/// Runs until the worker starts to drain. From then on the other workers no longer count it.
pub(super) async fn run(
    shared: Arc<Shared>,
    connection: AmqpConnection,
    partitions: Vec<Arc<Settings>>,
) -> Result<()> {
    let too_late = async {
        draining(&shared).await;
        sleep(CLOSE_TIMEOUT).await;
    };
    tokio::select! {
        () = keep_counting(&shared, connection, &partitions) => {}
        () = too_late => {}
    }
    Ok(())
}

async fn draining(shared: &Shared) {
    shared.until(|state| state.is_draining.then_some(())).await;
}

/// Counts on one connection after another, and reports the errors in between.
async fn keep_counting(shared: &Shared, first: AmqpConnection, partitions: &[Arc<Settings>]) {
    let (mut connected, mut failures) = (Ok(first), 0u32);
    loop {
        let counted = async {
            let connection = connected?;
            let counted = count(shared, &connection, partitions).await;
            _ = timeout(CLOSE_TIMEOUT, connection.close()).await;
            counted
        };
        let Err(error) = counted.await else { return };
        let text = format!(
            "cannot count the workers, so the partitions may be spread unevenly; check the \
             connection, and the permissions on `{}.wirecall.*`: {error}",
            partitions[0].parent_queue()
        );
        let earlier = shared.state.lock().census_error.replace(Error::new(error.kind(), text));
        failures = if earlier.is_some() { failures.saturating_add(1) } else { 1 };
        sleep(pause_after(failures)).await;
        connected = AmqpConnection::connect(&partitions[0], "partitions").await;
    }
}

/// Takes a census at each interval, until the worker drains.
async fn count(
    shared: &Shared,
    connection: &AmqpConnection,
    partitions: &[Arc<Settings>],
) -> Result<()> {
    let mut workers = Signal::open(QueueRole::Workers, connection, &partitions[0]).await?;
    let mut underloaded = Signal::open(QueueRole::Underloaded, connection, &partitions[0]).await?;
    loop {
        workers.set(true).await?;
        let is_underloaded = shared.state.lock().balance.is_underloaded();
        underloaded.set(is_underloaded).await?;
        check_for_returns(shared, connection, partitions).await?;
        let (workers, underloaded) = tokio::try_join!(workers.count(), underloaded.count())?;
        shared.update(|state| {
            state.census_error = None;
            state.rebalance(Census { workers, has_underloaded: underloaded > 0 }, Instant::now());
        });
        if timeout(INTERVAL, draining(shared)).await.is_ok() {
            return Ok(());
        }
    }
}

/// Finds the partitions that have no ready message, and so none that an earlier consumer returned.
async fn check_for_returns(
    shared: &Shared,
    connection: &AmqpConnection,
    partitions: &[Arc<Settings>],
) -> Result<()> {
    for (index, settings) in partitions.iter().enumerate() {
        let needs_check = {
            let state = shared.state.lock();
            let partition = &state.partitions[index];
            partition.phase == Phase::Active
                && partition.may_have_returns
                && state.balance.has_surplus()
        };
        if needs_check && QueueRole::Main.count(connection, settings).await?.ready == 0 {
            shared.state.lock().partitions[index].may_have_returns = false;
        }
    }
    Ok(())
}

/// A queue whose consumers are the workers that give one signal.
struct Signal {
    channel: Channel,
    queue: String,
    consumer: Option<Consumer>,
}

impl Signal {
    async fn open(
        queue: QueueRole,
        connection: &AmqpConnection,
        settings: &Settings,
    ) -> Result<Self> {
        queue.ensure(connection, settings).await?;
        Ok(Self {
            channel: connection.channel().await?,
            queue: queue.name(settings),
            consumer: None,
        })
    }

    async fn set(&mut self, is_on: bool) -> Result<()> {
        let (channel, failed) = (&self.channel, failed("signal to the other workers"));
        // The broker cancels a consumer when its queue is deleted.
        self.consumer.take_if(|consumer| consumer.next().now_or_never().is_some());
        if let Some(consumer) = self.consumer.take_if(|_| !is_on) {
            channel
                .basic_cancel(consumer.tag(), BasicCancelOptions::default())
                .await
                .map_err(&failed)?;
        } else if is_on && self.consumer.is_none() {
            let (queue, options) = (self.queue.as_str().into(), BasicConsumeOptions::default());
            let consuming = channel.basic_consume(queue, "".into(), options, FieldTable::default());
            self.consumer = Some(consuming.await.map_err(&failed)?);
        }
        Ok(())
    }

    async fn count(&self) -> Result<usize> {
        let (queue, options) =
            (self.queue.as_str().into(), QueueDeclareOptions::default().passive());
        let declared = self.channel.queue_declare(queue, options, FieldTable::default()).await;
        Ok(declared.map_err(failed("reach the queue"))?.consumer_count() as usize)
    }
}
