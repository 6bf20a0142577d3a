//! What stays the same when a node restarts, and the programs that run on it.

use std::env;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::config::{self, PASSWORD, USER};
use super::jvm;
use super::listeners::Listeners;
use crate::Certificates;
use crate::ports::listens;
use crate::process::{Folder, Process};

/// Any 16 bytes in Base64 will do, since clusters never meet.
const CLUSTER_ID: &str = "d2lyZWNhbGwtdGVzdGluZw";

/// The length, then API key 18, version 0, correlation id 0 and an empty client id.
const API_VERSIONS_REQUEST: &[u8] = &[0, 0, 0, 10, 0, 18, 0, 0, 0, 0, 0, 0, 0, 0];

#[derive(Debug)]
pub(super) struct Node {
    pub(super) folder: Folder,
    pub(super) certificates: Certificates,
    pub(super) listeners: Listeners,
    properties: String,
}

impl Node {
    pub(super) async fn create(listeners: Listeners, extra_lines: &[String]) -> Self {
        let folder = Folder::new_in(&env::temp_dir());
        let certificates =
            Certificates::generate(&folder, USER).expect("cannot make the certificates");
        let properties =
            config::write(&folder, &listeners, &certificates, extra_lines).display().to_string();

        let node = Self { folder, certificates, listeners, properties };
        node.format_storage().await;
        node
    }

    pub(super) async fn start_server(&self) -> Process {
        let mut server = jvm::spawn("kafka.Kafka", &[&self.properties], &self.folder);
        server.wait_until_ready(|| speaks_kafka(self.listeners.plaintext.port.address())).await;
        // The listeners open one by one.
        for listener in self.listeners.all() {
            server.wait_until_ready(|| listens(listener.port.address())).await;
        }
        server
    }

    async fn format_storage(&self) {
        let users = [256, 512]
            .map(|bits| format!("--add-scram=SCRAM-SHA-{bits}=[name={USER},password={PASSWORD}]"));
        let mut args = vec!["format", "--cluster-id", CLUSTER_ID, "--config", &self.properties];
        args.extend(users.iter().map(String::as_str));
        jvm::run("kafka.tools.StorageTool", &args, &self.folder).await;
    }
}

/// Whether a request gets an answer, which a broker gives only once its controller has let it in.
async fn speaks_kafka(address: SocketAddr) -> bool {
    let answer_length = async {
        let mut stream = TcpStream::connect(address).await?;
        stream.write_all(API_VERSIONS_REQUEST).await?;
        stream.read_u32().await
    };
    matches!(timeout(Duration::from_secs(5), answer_length).await, Ok(Ok(_)))
}
