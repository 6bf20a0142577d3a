//! Apache Kafka nodes.

mod cluster;
mod config;
mod jvm;
mod listeners;
mod node;
mod peer;
mod proxies;
mod record;
mod rewriter;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

pub use self::cluster::KafkaCluster;
use self::listeners::Listeners;
use self::node::Node;
use self::peer::Peer;
pub use self::proxies::KafkaProxy;
use self::proxies::ProxyPool;
pub use self::record::JavaRecord;
use crate::Certificates;
use crate::launch::{Broker, LaunchMethod};
use crate::node_limit::{self, Slot};
use crate::server::Server;

/// A Kafka cluster of one node on 127.0.0.1. Dropping it kills the node and removes its data.
///
/// It creates no topic by itself, and lets no record expire unless the topic says so.
///
/// Both SASL listeners take [`USER`](Self::USER) and [`PASSWORD`](Self::PASSWORD) through PLAIN,
/// SCRAM-SHA-256 and SCRAM-SHA-512. Through OAUTHBEARER they take any unsecured JWT (`"alg":
/// "none"`) that has a `sub` and an `exp` in the future.
///
/// The methods that would disturb other tests panic on the [shared](Self::shared) node. Those named
/// `java_…` each start a JVM, which takes a second or two.
#[derive(Debug)]
pub struct Kafka {
    // Fields drop in this order: the server is dead before its ports and its slot are handed on.
    server: Mutex<Option<Server>>,
    proxies: ProxyPool,
    node: Node,
    /// The shared node takes no slot, and the nodes of a cluster take one together.
    slot: Option<Arc<Slot>>,
}

impl Kafka {
    /// The SASL user, and the common name in the client certificate.
    pub const USER: &str = config::USER;

    /// The SASL password. It has characters that must be escaped in an address.
    pub const PASSWORD: &str = config::PASSWORD;

    /// The node that all tests in this process share, started on first use.
    pub async fn shared() -> &'static Self {
        static NODE: OnceCell<Kafka> = OnceCell::const_new();
        NODE.get_or_init(|| Self::launch(&[], None)).await
    }

    /// Borrows a [proxy](Self::proxy) of the node that `WIRECALL_KAFKA_ADDRESS` names, or else of
    /// the [shared](Self::shared) node. The node may hold the topics of earlier runs.
    pub async fn external_or_shared_proxy() -> KafkaProxy<'static> {
        static EXTERNAL: OnceCell<ProxyPool> = OnceCell::const_new();
        match Broker::Kafka.external_port().await {
            Some(port) => {
                EXTERNAL.get_or_init(|| ProxyPool::for_external_broker(port)).await.acquire().await
            }
            None => Self::shared().await.proxy().await,
        }
    }

    /// Sets up a private node, for a test that stops the broker or needs other settings.
    pub fn builder() -> KafkaBuilder {
        KafkaBuilder { extra_lines: vec![config::QUICK_RESTART.to_owned()] }
    }

    async fn launch(extra_lines: &[String], slot: Option<Slot>) -> Self {
        let (proxies, proxied) = ProxyPool::start().await;
        let (launch_method, listeners) =
            (Broker::Kafka.launch_method(), Listeners::reserve(proxied));
        Self::boot(launch_method, proxies, listeners, extra_lines, slot.map(Arc::new)).await
    }

    async fn boot(
        launch_method: LaunchMethod,
        proxies: ProxyPool,
        listeners: Listeners,
        extra_lines: &[String],
        slot: Option<Arc<Slot>>,
    ) -> Self {
        let (node, server) = Node::boot(launch_method, listeners, extra_lines).await;
        Self { server: Mutex::new(Some(server)), proxies, node, slot }
    }

    /// The port of the PLAINTEXT listener.
    pub fn port(&self) -> u16 {
        self.node.listeners.plaintext.port.number()
    }

    /// The port of the SSL listener that asks for no client certificate.
    pub fn ssl_port(&self) -> u16 {
        self.node.listeners.ssl.port.number()
    }

    /// The port of the SSL listener that requires the [client certificate](Self::certificates).
    pub fn mutual_tls_port(&self) -> u16 {
        self.node.listeners.mutual_tls.port.number()
    }

    /// The port of the SASL_PLAINTEXT listener.
    pub fn sasl_port(&self) -> u16 {
        self.node.listeners.sasl.port.number()
    }

    /// The port of the SASL_SSL listener, which asks for no client certificate.
    pub fn sasl_ssl_port(&self) -> u16 {
        self.node.listeners.sasl_ssl.port.number()
    }

    /// The files that a client of the TLS listeners needs.
    pub fn certificates(&self) -> &Certificates {
        &self.node.certificates
    }

    /// Borrows a proxy to a PLAINTEXT listener, which the test can break without disturbing other
    /// tests.
    ///
    /// A node has eight proxies, so this may first wait for another test to finish. A test should
    /// hold only one at a time: eight tests that each wait for a second proxy would deadlock.
    pub async fn proxy(&self) -> KafkaProxy<'_> {
        self.proxies.acquire().await
    }

    /// The warnings, errors and failed logins since the node last started. Empty while it is down.
    pub fn log(&self) -> String {
        self.server.lock().as_ref().map(Server::output).unwrap_or_default()
    }

    /// Ends the node with SIGKILL, if it is running. It is dead when this returns.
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

    /// Creates a topic with Kafka's Java client.
    pub async fn java_create_topic(&self, topic: &str, partitions: u32) {
        Peer::new(self.port()).create(topic, partitions).await;
    }

    /// Sends `records` with Kafka's Java client and its default partitioner, and returns the
    /// partition and the offset of each.
    pub async fn java_produce(&self, topic: &str, records: &[JavaRecord]) -> Vec<(i32, i64)> {
        Peer::new(self.port()).produce(topic, records).await
    }

    /// Reads `count` records with Kafka's Java client, from the start of every partition and in no
    /// group. Each partition's records are in order.
    ///
    /// # Panics
    ///
    /// If the topic does not exist, or the records do not come within two minutes.
    pub async fn java_consume(&self, topic: &str, count: usize) -> Vec<JavaRecord> {
        self.java_consume_at(self.port(), topic, count).await
    }

    /// Like [`java_consume`](Self::java_consume), from another PLAINTEXT port, such as a proxy's.
    pub async fn java_consume_at(&self, port: u16, topic: &str, count: usize) -> Vec<JavaRecord> {
        Peer::new(port).consume(topic, count).await
    }

    fn take_server(&self) -> Option<Server> {
        assert!(self.slot.is_some(), "other tests are using this node: use Kafka::builder");
        self.server.lock().take()
    }
}

/// The settings of a private node, from [`Kafka::builder`].
#[derive(Debug)]
#[must_use = "a builder does nothing until it is started"]
pub struct KafkaBuilder {
    extra_lines: Vec<String>,
}

impl KafkaBuilder {
    /// Adds a line to the end of `server.properties`, where it overrides the same key set earlier.
    pub fn config(mut self, line: impl Into<String>) -> Self {
        self.extra_lines.push(line.into());
        self
    }

    /// Starts the node, and waits until it answers.
    ///
    /// Only two private nodes, of any broker, exist at a time, so this may first wait for another
    /// test to finish. A test should hold only one at a time: two tests that each wait for a second
    /// node would deadlock.
    pub async fn start(self) -> Kafka {
        Kafka::launch(&self.extra_lines, Some(node_limit::take().await)).await
    }
}
