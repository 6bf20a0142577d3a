//! Three nodes that replicate their topics.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rdkafka::ClientConfig;
use rdkafka::producer::{BaseProducer, Producer};

use super::listeners::Listeners;
use super::proxies::ProxyPool;
use super::{Kafka, KafkaProxy, config};
use crate::launch::Broker;
use crate::node_limit;
use crate::ports::loopback;

const SIZE: usize = 3;
const TIMEOUT: Duration = Duration::from_secs(120);

const REPLICATION: &str = "\
default.replication.factor=3
min.insync.replicas=2
offsets.topic.replication.factor=3
transaction.state.log.replication.factor=3";

/// Three private Kafka nodes in one cluster, each both a broker and a controller.
///
/// A topic has three replicas unless it asks for fewer, and a write needs two of them.
#[derive(Debug)]
pub struct KafkaCluster {
    /// A node's id is its index.
    nodes: Vec<Kafka>,
}

impl KafkaCluster {
    /// Starts the nodes, and waits until all answer. They count as one private node.
    pub async fn start() -> Self {
        let slot = Arc::new(node_limit::take().await);
        let (mut networks, mut voters) = (Vec::new(), Vec::new());
        for id in 0..SIZE {
            let (proxies, proxied) = ProxyPool::start().await;
            let listeners = Listeners::reserve(proxied);
            voters.push(format!("{id}@{}", listeners.controller.port.address()));
            networks.push((id, proxies, listeners));
        }

        // No node answers before a majority is up, so they start together.
        let booting = networks.into_iter().map(async |(id, proxies, listeners)| {
            let lines = [
                format!("node.id={id}\ncontroller.quorum.voters={}", voters.join(",")),
                config::QUICK_RESTART.to_owned(),
                REPLICATION.to_owned(),
            ];
            Kafka::boot(
                Broker::Kafka.cluster_launch_method(),
                proxies,
                listeners,
                &lines,
                Some(slot.clone()),
            )
            .await
        });
        Self { nodes: join_all(booting).await }
    }

    /// The nodes, each of which can be killed and started again.
    pub fn nodes(&self) -> &[Kafka] {
        &self.nodes
    }

    /// Borrows a proxy of each node. A client that bootstraps from one of them reaches every node
    /// through them.
    ///
    /// That works only if every node's proxy belongs to the listener of the same name, so do not
    /// also borrow a proxy from a single node.
    pub async fn proxies(&self) -> Vec<KafkaProxy<'_>> {
        join_all(self.nodes.iter().map(Kafka::proxy)).await
    }

    /// The node that leads a partition, once every running node's replica of it is in sync.
    ///
    /// # Panics
    ///
    /// If that takes two minutes.
    pub async fn leader(&self, topic: &str, partition: i32) -> &Kafka {
        let running = self.nodes.iter().filter(|node| node.server.lock().is_some());
        let servers: Vec<_> = running.map(|node| loopback(node.port()).to_string()).collect();
        let topic = topic.to_owned();
        let lookup = tokio::task::spawn_blocking(move || leader_id(&servers, &topic, partition));
        &self.nodes[lookup.await.expect("cannot find the leader")]
    }
}

fn leader_id(servers: &[String], topic: &str, partition: i32) -> usize {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", servers.join(","));
    let client: BaseProducer = config.create().expect("the settings are valid");
    let find_leader = || {
        let metadata = client.client().fetch_metadata(Some(topic), Duration::from_secs(5)).ok()?;
        let found =
            metadata.topics().first()?.partitions().iter().find(|it| it.id() == partition)?;
        usize::try_from(found.leader()).ok().filter(|_| found.isr().len() == servers.len())
    };
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(id) = find_leader() {
            return id;
        }
        assert!(Instant::now() < deadline, "partition {partition} of {topic} is not in sync");
        std::thread::sleep(Duration::from_millis(100));
    }
}
