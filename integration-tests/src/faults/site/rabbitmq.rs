use std::slice;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::LocalBoxFuture;
use lapin::options::{BasicGetOptions, QueueDeleteOptions};
use lapin::protocol::{AMQPErrorKind, AMQPSoftError};
use lapin::{Channel, Connection, ConnectionProperties, ErrorKind};
use wirecall::BoxError;
use wirecall::transport::async_trait;

use super::{OnLetter, Site, Way};
use crate::{Proxy, RabbitMq, RabbitMqCluster, Version};

const DEAD_LETTERS: &str = "faults.dlq";

pub(super) enum RabbitMqSite {
    Single(Box<RabbitMq>),
    Cluster(RabbitMqCluster),
}

impl RabbitMqSite {
    pub(super) async fn single() -> Self {
        Self::Single(Box::new(RabbitMq::builder(Version::V4_0).start().await))
    }

    pub(super) async fn cluster() -> Self {
        Self::Cluster(RabbitMqCluster::start().await)
    }

    fn nodes(&self) -> &[RabbitMq] {
        match self {
            Self::Single(node) => slice::from_ref(node),
            Self::Cluster(cluster) => cluster.nodes(),
        }
    }

    /// Does `job` on a connection of its own. A queue that does not exist is no failure.
    async fn on_channel(
        &self,
        job: impl AsyncFnOnce(Channel) -> lapin::Result<()>,
    ) -> Result<(), BoxError> {
        let uri = format!("amqp://127.0.0.1:{}", self.nodes()[0].port());
        let connection = Connection::connect(&uri, ConnectionProperties::default()).await?;
        let done = job(connection.create_channel().await?).await;
        connection.close(200, "done".into()).await?;
        Ok(done.or_else(|error| if is_not_found(&error) { Ok(()) } else { Err(error) })?)
    }
}

#[async_trait(?Send)]
impl Site for RabbitMqSite {
    async fn way(&self) -> Way<'_> {
        let mut proxies = Vec::new();
        for node in self.nodes() {
            proxies.push(Box::new(Proxy::start(node.port()).await));
        }
        // The broker drops a connection after two or three heartbeats of silence.
        Way::through(proxies, |hosts| {
            format!("net.amqp://{hosts}/faults?single-active=true&heartbeat=1s")
        })
    }

    async fn read_dead_letters(&self, on_letter: &mut OnLetter<'_>) -> Result<(), BoxError> {
        self.on_channel(async |channel| {
            let get = || channel.basic_get(DEAD_LETTERS.into(), BasicGetOptions::default());
            while let Some(letter) = get().await? {
                let headers = letter.properties.headers().as_ref();
                let fault =
                    headers.and_then(|it| it.inner().get("wirecall-fault")?.as_long_string());
                on_letter(&letter.data, fault.map_or(&[], |fault| fault.as_bytes()));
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
            Self::Single(node) => node,
            Self::Cluster(cluster) => cluster.leader("faults").await,
        };
        // A worker may just have declared the dead-letter queue anew.
        leader.flush_declarations().await;
        leader.kill();
        meanwhile.await;
        leader.start().await;
    }

    async fn memory_alarm(&self, length: Duration) {
        // One node's alarm blocks the publishers of all.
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
