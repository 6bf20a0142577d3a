//! The operations that a run needs from its broker, with one implementation for each broker.

mod kafka;
mod rabbitmq;
mod sqlite;
mod sqs;

use std::ops::Deref;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::LocalBoxFuture;
use wirecall::BoxError;
use wirecall::transport::async_trait;

use super::plan::Broker;
use crate::Proxy;

/// About how long each broker lets a silent worker keep its messages.
pub(super) const LEASE: Duration = Duration::from_secs(3);

/// A callback that takes a dead letter's body, and bytes that contain its `wirecall-fault` header.
type OnDeadLetter<'a> = dyn FnMut(&[u8], &[u8]) + 'a;

/// A broker with one queue under test. Injecting a fault that the broker does not
/// [support](Broker::supports) panics.
#[async_trait(?Send)]
pub(super) trait BrokerUnderTest {
    /// Starts a new set of proxies, and returns the queue's address through them.
    async fn proxied_address(&self) -> ProxiedAddress<'_>;

    /// Reads the dead-letter queue with the broker's own client, and passes on at least every dead
    /// letter that no earlier call has passed on.
    async fn read_dead_letters(
        &self,
        on_dead_letter: &mut OnDeadLetter<'_>,
    ) -> Result<(), BoxError>;

    /// Deletes the dead-letter queue. A message that is dead-lettered after this returns is not
    /// deleted.
    async fn delete_dead_letters(&self) -> Result<(), BoxError>;

    /// Kills the leader or the only node, awaits `meanwhile`, and starts the node again.
    async fn kill_leader(&self, _rng: &mut Rng, _meanwhile: LocalBoxFuture<'_, ()>) {
        panic!("this broker cannot be killed");
    }

    async fn memory_alarm(&self, _length: Duration) {
        panic!("this broker has no memory alarm");
    }
}

/// An address of the queue, and the proxies that its connections go through.
pub(super) struct ProxiedAddress<'a> {
    pub(super) address: String,
    proxies: Vec<Box<dyn Deref<Target = Proxy> + 'a>>,
}

impl<'a> ProxiedAddress<'a> {
    /// `address` is given the proxies' hosts and ports, with commas between them.
    fn through<P: Deref<Target = Proxy> + 'a>(
        proxies: Vec<P>,
        address: impl Fn(&str) -> String,
    ) -> Self {
        let hosts: Vec<_> = proxies.iter().map(|it| format!("127.0.0.1:{}", it.port())).collect();
        let proxies = proxies.into_iter().map(|proxy| Box::new(proxy) as _).collect();
        Self { address: address(&hosts.join(",")), proxies }
    }

    pub(super) fn proxies(&self) -> impl Iterator<Item = &Proxy> {
        self.proxies.iter().map(|proxy| &***proxy)
    }
}

pub(super) async fn start(broker: Broker) -> Box<dyn BrokerUnderTest> {
    match broker {
        Broker::Sqlite => Box::new(sqlite::SqliteBroker::new()),
        Broker::Rabbitmq => Box::new(rabbitmq::RabbitMqBroker::single().await),
        Broker::RabbitmqCluster => Box::new(rabbitmq::RabbitMqBroker::cluster().await),
        Broker::RabbitmqPartitioned => Box::new(rabbitmq::RabbitMqBroker::partitioned().await),
        Broker::Kafka => Box::new(kafka::KafkaBroker::single().await),
        Broker::KafkaCluster => Box::new(kafka::KafkaBroker::cluster().await),
        Broker::Sqs => Box::new(sqs::SqsBroker::new().await),
    }
}
