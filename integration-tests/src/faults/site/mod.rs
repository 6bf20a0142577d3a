//! The brokers, as a run sees them.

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

/// Takes a dead letter's body, and bytes among which its `wirecall-fault` header is.
type OnLetter<'a> = dyn FnMut(&[u8], &[u8]) + 'a;

/// A broker with one queue under test. A fault that it does not [have](Broker::has) is a panic.
#[async_trait(?Send)]
pub(super) trait Site {
    /// Opens another way to the queue.
    async fn way(&self) -> Way<'_>;

    /// Shows every dead letter that no call has shown yet, by the broker's own client.
    async fn read_dead_letters(&self, on_letter: &mut OnLetter<'_>) -> Result<(), BoxError>;

    /// Deletes the dead-letter queue. What is dead-lettered after the return is not deleted.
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
pub(super) struct Way<'a> {
    pub(super) address: String,
    proxies: Vec<Box<dyn Deref<Target = Proxy> + 'a>>,
}

impl<'a> Way<'a> {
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

pub(super) async fn start(broker: Broker) -> Box<dyn Site> {
    match broker {
        Broker::Sqlite => Box::new(sqlite::SqliteSite::new()),
        Broker::Rabbitmq => Box::new(rabbitmq::RabbitMqSite::single().await),
        Broker::RabbitmqCluster => Box::new(rabbitmq::RabbitMqSite::cluster().await),
        Broker::Kafka => Box::new(kafka::KafkaSite::single().await),
        Broker::KafkaCluster => Box::new(kafka::KafkaSite::cluster().await),
        Broker::Sqs => Box::new(sqs::SqsSite::new().await),
    }
}
