//! Three nodes that replicate their quorum queues.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use futures_util::future::join_all;

use super::config::Settings;
use super::node::Node;
use super::{RabbitMq, Version};
use crate::launch::Broker;
use crate::node_limit;
use crate::ports::Port;

const NAMES: [&str; 3] = ["a@localhost", "b@localhost", "c@localhost"];

/// Prints the leader's node, and how many nodes have a replica.
const REPLICAS: &str = r#"
    {ok, Queue} = rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, Name)),
    {Server, _} = amqqueue:get_pid(Queue),
    {ok, Members, {_, Leader}} = ra:members({Server, node()}, 30000),
    {Leader, length(Members)}."#;

/// Three private RabbitMQ 4.0 nodes in one cluster. A quorum queue has a replica on each.
#[derive(Debug)]
pub struct RabbitMqCluster {
    nodes: Vec<RabbitMq>,
}

impl RabbitMqCluster {
    /// Starts the nodes, and waits until all have joined. They count as one private node.
    pub async fn start() -> Self {
        let slot = Arc::new(node_limit::take().await);
        let mut settings = Settings::default();
        settings
            .extra_lines
            .push("cluster_formation.peer_discovery_backend = classic_config".into());
        for (name, number) in NAMES.iter().zip(1..) {
            settings
                .extra_lines
                .push(format!("cluster_formation.classic_config.nodes.{number} = {name}"));
        }

        let launch_method = Broker::RabbitMq(Version::V4_0).cluster_launch_method();
        let epmd_port = Arc::new(Port::reserve());
        let nodes = NAMES.map(|name| {
            Node::create(launch_method.clone(), Version::V4_0, &settings, name, epmd_port.clone())
        });
        for node in &nodes {
            let cookie = node.folder.write(".erlang.cookie", "wirecall");
            fs::set_permissions(cookie, Permissions::from_mode(0o400)).expect("the file is ours");
        }
        let epmd = nodes[0].start_epmd().await;
        let booting = nodes.map(|node| RabbitMq::boot(node, epmd.clone(), Some(slot.clone())));
        let nodes = join_all(booting).await;
        nodes[0].ctl(&["await_online_nodes", "3", "--timeout", "60"]).await;
        Self { nodes }
    }

    /// The nodes, each of which can be killed and started again.
    pub fn nodes(&self) -> &[RabbitMq] {
        &self.nodes
    }

    /// The node that leads a quorum queue of the default virtual host.
    ///
    /// # Panics
    ///
    /// If the queue does not have three replicas, or elects no leader within 30 seconds.
    pub async fn leader(&self, queue: &str) -> &RabbitMq {
        let running = self.nodes.iter().find(|node| node.server.lock().is_some());
        let program = format!("Name = list_to_binary({:?}),{REPLICAS}", queue.as_bytes());
        let answer = running.expect("every node is down").ctl(&["eval", &program]).await;
        let leader = self.nodes.iter().find(|it| answer == format!("{{{},3}}", it.node.name));
        leader.unwrap_or_else(|| panic!("the leader and replicas of {queue:?} are {answer}"))
    }
}
