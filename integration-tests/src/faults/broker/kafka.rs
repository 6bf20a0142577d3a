//! Kafka in the fault suite: a topic on one node or on a cluster.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::LocalBoxFuture;
use rdkafka::admin::{AdminClient, AdminOptions};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{Headers, OwnedMessage};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use tokio::task::spawn_blocking;
use wirecall::BoxError;
use wirecall::transport::async_trait;

use super::{BrokerUnderTest, LEASE, OnDeadLetter, ProxiedAddress};
use crate::{Kafka, KafkaCluster};

const DEAD_LETTERS: &str = "faults.dlq";
const PARTITIONS: i32 = 6;
const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum KafkaBroker {
    Single(Box<Kafka>),
    Cluster(KafkaCluster),
}

impl KafkaBroker {
    pub(super) async fn single() -> Self {
        Self::Single(Box::new(Kafka::builder().start().await))
    }

    pub(super) async fn cluster() -> Self {
        Self::Cluster(KafkaCluster::start().await)
    }

    fn config(&self) -> ClientConfig {
        let port = match self {
            Self::Single(node) => node.port(),
            Self::Cluster(cluster) => cluster.nodes()[0].port(),
        };
        ClientConfig::new().set("bootstrap.servers", format!("127.0.0.1:{port}")).clone()
    }
}

#[async_trait(?Send)]
impl BrokerUnderTest for KafkaBroker {
    async fn proxied_address(&self) -> ProxiedAddress<'_> {
        let proxies = match self {
            Self::Single(node) => vec![node.proxy().await],
            Self::Cluster(cluster) => cluster.proxies().await,
        };
        let session = LEASE.as_millis();
        ProxiedAddress::through(proxies, |hosts| {
            format!(
                "net.kafka://{hosts}/faults?partitions={PARTITIONS}&revoke-timeout=2s\
                 &session.timeout.ms={session}&heartbeat.interval.ms=200\
                 &reconnect.backoff.max.ms=1000"
            )
        })
    }

    async fn read_dead_letters(
        &self,
        on_dead_letter: &mut OnDeadLetter<'_>,
    ) -> Result<(), BoxError> {
        let config = self.config();
        for letter in spawn_blocking(|| read_all(config)).await?? {
            let mut headers = letter.headers().into_iter().flat_map(Headers::iter);
            let fault = headers.find(|it| it.key == "wirecall-fault").and_then(|it| it.value);
            on_dead_letter(letter.payload().unwrap_or_default(), fault.unwrap_or_default());
        }
        Ok(())
    }

    async fn delete_dead_letters(&self) -> Result<(), BoxError> {
        let admin: AdminClient<_> = self.config().create()?;
        match admin.delete_topics(&[DEAD_LETTERS], &AdminOptions::new()).await?.remove(0) {
            Ok(_) | Err((_, RDKafkaErrorCode::UnknownTopicOrPartition)) => {}
            Err((_, code)) => return Err(code.into()),
        }
        // The controller replies first, and the partition's leader accepts records until it learns
        // of the deletion.
        tokio::time::sleep(Duration::from_secs(1)).await;
        Ok(())
    }

    async fn kill_leader(&self, rng: &mut Rng, meanwhile: LocalBoxFuture<'_, ()>) {
        let leader = match self {
            Self::Single(node) => node,
            Self::Cluster(cluster) => cluster.leader("faults", rng.i32(0..PARTITIONS)).await,
        };
        leader.kill();
        meanwhile.await;
        leader.start().await;
    }
}

/// Reads the dead-letter topic's only partition from start to end, without joining a group.
fn read_all(mut config: ClientConfig) -> Result<Vec<OwnedMessage>, BoxError> {
    config.set("group.id", "unused").set("enable.auto.commit", "false");
    let consumer: BaseConsumer = config.set("enable.partition.eof", "true").create()?;
    let metadata = consumer.fetch_metadata(Some(DEAD_LETTERS), TIMEOUT)?;
    if metadata.topics()[0].error() == Some(RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART)
    {
        return Ok(Vec::new());
    }

    let mut start = TopicPartitionList::new();
    start.add_partition_offset(DEAD_LETTERS, 0, Offset::Beginning)?;
    consumer.assign(&start)?;
    let mut letters = Vec::new();
    loop {
        match consumer.poll(TIMEOUT).ok_or("the dead-letter topic does not answer")? {
            Err(KafkaError::PartitionEOF(_)) => return Ok(letters),
            letter => letters.push(letter?.detach()),
        }
    }
}
