//! RabbitMQ nodes.

mod builder;
mod cluster;
mod config;
mod ctl;
mod node;
mod version;

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

pub use self::builder::RabbitMqBuilder;
pub use self::cluster::RabbitMqCluster;
use self::config::Settings;
use self::node::Node;
pub use self::version::Version;
use crate::Certificates;
use crate::launch::Broker;
use crate::node_limit::Slot;
use crate::ports::Port;
use crate::process::Process;
use crate::server::Server;

/// A RabbitMQ node on 127.0.0.1. Dropping it kills the node and removes its data.
///
/// The login is `guest` with the password `guest`. The TLS listener requires the
/// [client certificate](Self::certificates), which also logs in as `guest` through EXTERNAL.
///
/// The methods that would disturb other tests panic on a [shared](Self::shared) node.
#[derive(Debug)]
pub struct RabbitMq {
    // Fields drop in this order: the server is dead before its ports and its slot are handed on.
    server: Mutex<Option<Server>>,
    _epmd: Option<Arc<Process>>,
    node: Node,
    /// A shared node takes no slot, and the nodes of a cluster take one together.
    slot: Option<Arc<Slot>>,
}

impl RabbitMq {
    /// The node that all tests in this process share, started on first use.
    pub async fn shared(version: Version) -> &'static Self {
        static NODES: [OnceCell<RabbitMq>; Version::ALL.len()] =
            [const { OnceCell::const_new() }; _];

        let launch = || Self::launch(version, Settings::default(), None);
        NODES[version as usize].get_or_init(launch).await
    }

    /// The AMQP port of the node that the version's `WIRECALL_RABBITMQ_…_ADDRESS` names, or else of
    /// the [shared](Self::shared) node. The node may hold the queues of earlier runs.
    pub async fn external_or_shared_port(version: Version) -> u16 {
        match Broker::RabbitMq(version).external_port().await {
            Some(port) => port,
            None => Self::shared(version).await.port(),
        }
    }

    /// Sets up a private node, for a test that stops the broker or needs other settings.
    pub fn builder(version: Version) -> RabbitMqBuilder {
        RabbitMqBuilder::new(version)
    }

    async fn launch(version: Version, settings: Settings, slot: Option<Slot>) -> Self {
        let (launch_method, epmd_port) =
            (Broker::RabbitMq(version).launch_method(), Arc::new(Port::reserve()));
        let node = Node::create(launch_method, version, &settings, "rabbit@localhost", epmd_port);
        let epmd = node.start_epmd().await;
        Self::boot(node, epmd, slot.map(Arc::new)).await
    }

    async fn boot(node: Node, epmd: Option<Arc<Process>>, slot: Option<Arc<Slot>>) -> Self {
        let server = node.start_server().await;
        Self { server: Mutex::new(Some(server)), _epmd: epmd, node, slot }
    }

    /// The port of the plain AMQP listener.
    pub fn port(&self) -> u16 {
        self.node.ports.amqp.number()
    }

    /// The port of the TLS listener.
    pub fn tls_port(&self) -> u16 {
        self.node.ports.tls.number()
    }

    /// The files that a client of the TLS listener needs.
    pub fn certificates(&self) -> &Certificates {
        &self.node.certificates
    }

    /// The folder that holds the node's configuration, and outside a container its data.
    pub fn folder(&self) -> &Path {
        self.node.folder.path()
    }

    /// What the node has logged since it last started. Empty while it is down.
    pub fn log(&self) -> String {
        self.server.lock().as_ref().map(Server::output).unwrap_or_default()
    }

    /// Ends the node with SIGKILL, if it is running. It is dead when this returns.
    ///
    /// If a quorum queue was declared in the last second, call
    /// [`flush_declarations`](Self::flush_declarations) first.
    pub fn kill(&self) {
        drop(self.take_server());
    }

    /// Shuts the node down as an operator would, if it is running, and waits for it to exit.
    pub async fn stop(&self) {
        if let Some(mut server) = self.take_server() {
            server.terminate().await;
        }
    }

    /// Starts the node again, on the same ports and data, and waits until it answers.
    pub async fn start(&self) {
        assert!(self.server.lock().is_none(), "the node is running: stop or kill it first");
        let server = self.node.start_server().await;
        *self.server.lock() = Some(server);
    }

    /// [Stops](Self::stop) the node and [starts](Self::start) it again.
    pub async fn restart(&self) {
        self.stop().await;
        self.start().await;
    }

    fn take_server(&self) -> Option<Server> {
        self.assert_private();
        self.server.lock().take()
    }

    fn assert_private(&self) {
        assert!(self.slot.is_some(), "other tests are using this node: use RabbitMq::builder");
    }
}
