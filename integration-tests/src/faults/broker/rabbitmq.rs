//! RabbitMQ in the fault suite: a quorum queue with a single active consumer, on one node or on a
//! cluster, or a queue with partitions on one node.

use std::slice;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::LocalBoxFuture;
use lapin::options::{BasicGetOptions, QueueDeleteOptions};
use lapin::protocol::{AMQPErrorKind, AMQPSoftError};
use lapin::{Channel, Connection, ConnectionProperties, ErrorKind};
use wirecall::BoxError;
use wirecall::transport::async_trait;

use super::{BrokerUnderTest, OnDeadLetter, ProxiedAddress};
use crate::{Proxy, RabbitMq, RabbitMqCluster, Version};

const DEAD_LETTERS: &str = "faults.dlq";

pub(super) enum RabbitMqBroker {
    Single(Box<RabbitMq>),
    Partitioned(Box<RabbitMq>),
    Cluster(RabbitMqCluster),
}

impl RabbitMqBroker {
    pub(super) async fn single() -> Self {
        Self::Single(Box::new(RabbitMq::builder(Version::V4_0).start().await))
    }

    pub(super) async fn partitioned() -> Self {
        Self::Partitioned(Box::new(RabbitMq::builder(Version::V4_0).start().await))
    }

    pub(super) async fn cluster() -> Self {
        Self::Cluster(RabbitMqCluster::start().await)
    }

    fn nodes(&self) -> &[RabbitMq] {
        match self {
            Self::Single(node) | Self::Partitioned(node) => slice::from_ref(node),
            Self::Cluster(cluster) => cluster.nodes(),
        }
    }

    /// Runs `operation` on a new connection. An error that the queue does not exist is ignored.
    async fn on_channel(
        &self,
        operation: impl AsyncFnOnce(Channel) -> lapin::Result<()>,
    ) -> Result<(), BoxError> {
        let uri = format!("amqp://127.0.0.1:{}", self.nodes()[0].port());
        let connection = Connection::connect(&uri, ConnectionProperties::default()).await?;
        let done = operation(connection.create_channel().await?).await;
        connection.close(200, "done".into()).await?;
        Ok(done.or_else(|error| if is_not_found(&error) { Ok(()) } else { Err(error) })?)
    }
}

#[async_trait(?Send)]
impl BrokerUnderTest for RabbitMqBroker {
    async fn proxied_address(&self) -> ProxiedAddress<'_> {
        let mut proxies = Vec::new();
        for node in self.nodes() {
            proxies.push(Box::new(Proxy::start(node.port()).await));
        }
        let order = match self {
            Self::Partitioned(_) => "partitions=6",
            Self::Single(_) | Self::Cluster(_) => "single-active=true",
        };
        // The broker drops a connection after two or three heartbeats of silence.
        ProxiedAddress::through(proxies, |hosts| {
            format!("net.amqp://{hosts}/faults?{order}&heartbeat=1s")
        })
    }

    async fn read_dead_letters(
        &self,
        on_dead_letter: &mut OnDeadLetter<'_>,
    ) -> Result<(), BoxError> {
        self.on_channel(async |channel| {
            let get = || channel.basic_get(DEAD_LETTERS.into(), BasicGetOptions::default());
            while let Some(letter) = get().await? {
                let headers = letter.properties.headers().as_ref();
                let fault =
                    headers.and_then(|it| it.inner().get("wirecall-fault")?.as_long_string());
                on_dead_letter(&letter.data, fault.map_or(&[], |fault| fault.as_bytes()));
                letter.ack(Default::default()).await?;
            }
            Ok(())
        })
        .await
    }

    async fn delete_dead_letters(&self) -> Result<(), BoxError> {
        self.on_channel(async |channel| {
            channel.queue_delete(DEAD_LETTERS.into(), QueueDeleteOptions::default()).await.map(drop)
        })
        .await
    }

    async fn kill_leader(&self, _: &mut Rng, meanwhile: LocalBoxFuture<'_, ()>) {
        let leader = match self {
            Self::Single(node) | Self::Partitioned(node) => node,
            Self::Cluster(cluster) => cluster.leader("faults").await,
        };
        // A worker may have just declared the dead-letter queue again.
        leader.flush_declarations().await;
        leader.kill();
        meanwhile.await;
        leader.start().await;
    }

    async fn memory_alarm(&self, length: Duration) {
        // An alarm on one node blocks publishers on every node.
        let node = &self.nodes()[0];
        node.raise_memory_alarm().await;
        tokio::time::sleep(length).await;
        node.clear_memory_alarm().await;
    }
}

fn is_not_found(error: &lapin::Error) -> bool {
    let not_found = AMQPErrorKind::Soft(AMQPSoftError::NOTFOUND);
    matches!(error.kind(), ErrorKind::ProtocolError(error) if *error.kind() == not_found)
}
