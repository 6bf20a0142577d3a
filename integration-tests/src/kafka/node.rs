//! A node's files and ports, which stay the same across restarts, and the commands that run the
//! node.

use std::env;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::config::{self, IMAGE_SECRETS, KEYSTORE, PASSWORD, USER};
use super::jvm;
use super::listeners::Listeners;
use crate::Certificates;
use crate::containers::{Container, Image};
use crate::launch::LaunchMethod;
use crate::process::Folder;
use crate::server::Server;

/// Any 16 bytes in Base64 will do, since clusters never meet.
const CLUSTER_ID: &str = "d2lyZWNhbGwtdGVzdGluZw";

const SCRAM_MECHANISMS: [&str; 2] = ["SCRAM-SHA-256", "SCRAM-SHA-512"];

/// The length, then API key 18, version 0, correlation id 0 and an empty client id.
const API_VERSIONS_REQUEST: &[u8] = &[0, 0, 0, 10, 0, 18, 0, 0, 0, 0, 0, 0, 0, 0];

#[derive(Debug)]
pub(super) struct Node {
    container: Option<Container>,
    pub(super) folder: Folder,
    pub(super) certificates: Certificates,
    pub(super) listeners: Listeners,
    properties: PathBuf,
}

impl Node {
    /// Makes a node, and starts it for the first time.
    pub(super) async fn boot(
        launch_method: LaunchMethod,
        listeners: Listeners,
        extra_lines: &[String],
    ) -> (Self, Server) {
        // Initialises OpenSSL for the tests' own rdkafka clients, as the transport does for its
        // clients.
        openssl_sys::init();
        let folder = Folder::new_in(&env::temp_dir());
        let certificates =
            Certificates::generate(&folder, USER).expect("cannot make the certificates");
        let properties =
            config::write(&launch_method, &folder, &listeners, &certificates, extra_lines);

        let mut node = Self { container: None, folder, certificates, listeners, properties };
        match launch_method {
            LaunchMethod::Container(image) => node.container = Some(node.container_of(image)),
            LaunchMethod::Process => node.format_storage().await,
        }
        let server = node.start_server().await;
        if let Some(container) = &node.container {
            node.add_scram_users(container).await;
        }
        (node, server)
    }

    pub(super) async fn start_server(&self) -> Server {
        let mut server = match &self.container {
            Some(container) => container.start("Kafka").await,
            None => {
                let properties = self.properties.display().to_string();
                Server::local(jvm::spawn("kafka.Kafka", &[&properties], &self.folder))
            }
        };
        server.wait_until_ready(|| speaks_kafka(self.listeners.plaintext.port.address())).await;
        // The listeners open one by one.
        let addresses: Vec<_> = self.listeners.all().map(|it| it.port.address()).collect();
        server.wait_for_listeners(&addresses).await;
        server
    }

    async fn format_storage(&self) {
        let properties = self.properties.display().to_string();
        let users = SCRAM_MECHANISMS
            .map(|mechanism| format!("--add-scram={mechanism}=[name={USER},password={PASSWORD}]"));
        let mut args = vec!["format", "--cluster-id", CLUSTER_ID, "--config", &properties];
        args.extend(users.iter().map(String::as_str));
        jvm::run("kafka.tools.StorageTool", &args, &self.folder).await;
    }

    fn container_of(&self, image: Image) -> Container {
        let container = Container::new(image, &self.folder)
            .env([
                ("CLUSTER_ID", CLUSTER_ID),
                ("KAFKA_HEAP_OPTS", "-Xms64m -Xmx512m"),
                ("KAFKA_LOG4J_ROOT_LOGLEVEL", "WARN"),
            ])
            .copy(&self.properties, "/mnt/shared/config")
            .copy(&self.folder.path().join(KEYSTORE), IMAGE_SECRETS)
            .copy(self.certificates.ca(), IMAGE_SECRETS);
        // With the same port number inside and outside the container, the advertised address is
        // right in both places.
        let ports = self.listeners.all().map(|listener| listener.port.number());
        ports.fold(container, |container, port| container.publish(port, port))
    }

    /// The image formats the storage itself, with no users. One request can add only one password.
    async fn add_scram_users(&self, container: &Container) {
        let broker = format!("--bootstrap-server={}", self.listeners.plaintext.port.address());
        let tools = SCRAM_MECHANISMS.map(|mechanism| {
            let password = format!("{mechanism}=[password={PASSWORD}]");
            let args = [&broker, "--alter", "--user", USER, "--add-config", &password];
            container.exec("/opt/kafka/bin/kafka-configs.sh", &args)
        });
        for mut tool in tools {
            assert!(tool.wait().await.success(), "cannot add a SCRAM user:\n{}", tool.output());
        }
    }
}

/// Whether the broker responds to a request, which it does only once it has registered with its
/// controller.
async fn speaks_kafka(address: SocketAddr) -> bool {
    let response_length = async {
        let mut stream = TcpStream::connect(address).await?;
        stream.write_all(API_VERSIONS_REQUEST).await?;
        stream.read_u32().await
    };
    matches!(timeout(Duration::from_secs(5), response_length).await, Ok(Ok(_)))
}
