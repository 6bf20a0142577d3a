//! The handler and the sender, which are the same on every broker.

use std::{sync::OnceLock, time::Duration};

use anyhow::{Result, ensure};
use harness::{Order, RETRY_WAIT, Sender, handler};
use shove::{
    Backend, Broker, ConsumerOptions, JsonCodec, MessageHandler, MessageMetadata, Outcome,
    Publisher, QueueTopology, Topic, TopologyBuilder,
};
use tokio::{task::JoinSet, time::sleep};

/// How long the consumers may take to stop.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(30);

static TOPOLOGY: OnceLock<QueueTopology> = OnceLock::new();

pub fn name_topic(queue: &str) {
    TOPOLOGY.get_or_init(|| TopologyBuilder::new(queue).build());
}

/// The topic. It does not use `define_topic!`, because its name is only known from the job.
pub struct Orders;

impl Topic for Orders {
    type Message = Order;
    type Codec = JsonCodec;

    fn topology() -> &'static QueueTopology {
        TOPOLOGY.get().expect("the topic has been named")
    }
}

struct OrderHandler;

impl MessageHandler<Orders> for OrderHandler {
    type Context = ();

    async fn handle(&self, order: Order, _: MessageMetadata, _: &()) -> Outcome {
        // On Kafka, `Outcome::Retry` publishes a copy behind the rest of the key. To keep the
        // order, a user retries in the handler.
        while handler().handle(&order).await.is_err() {
            sleep(RETRY_WAIT).await;
        }
        Outcome::Ack
    }
}

pub struct OrderSender<B: Backend>(pub Publisher<B>);

impl<B: Backend> Sender for OrderSender<B> {
    async fn send(&self, order: Order, _: Option<String>) -> Result<()> {
        Ok(self.0.publish::<Orders>(&order).await?)
    }
}

/// Runs `consumers` consumers until `linger` after the handler has finished.
///
/// Each consumer has its own supervisor, because a supervisor accepts a topic only once. A consumer
/// group would declare the topic again, with settings other than the runner's.
pub async fn serve<B: Backend>(
    broker: &Broker<B>,
    consumers: usize,
    options: ConsumerOptions<B>,
    linger: Duration,
) -> Result<()> {
    // The timeout costs a timer for each message.
    let options = options.without_handler_timeout();
    let mut running = JoinSet::new();
    for _ in 0..consumers {
        let mut supervisor = broker.consumer_supervisor();
        supervisor.register::<Orders, _>(OrderHandler, options.clone())?;
        let stop = async move {
            handler().finished().await;
            sleep(linger).await;
        };
        running.spawn(supervisor.run_until_timeout(stop, SHUTDOWN_TIMEOUT));
    }
    for outcome in running.join_all().await {
        ensure!(outcome.is_clean(), "a consumer did not stop cleanly: {outcome:?}");
    }
    broker.close().await;
    Ok(())
}
