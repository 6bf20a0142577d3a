//! What stays the same when a node restarts, and the programs that run on it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Version;
use super::config::{self, Settings};
use crate::Certificates;
use crate::ports::{Port, listens};
use crate::process::{Folder, Process};
use crate::root::Root;

// The commands of the same names on the PATH switch to the `rabbitmq` user and its home.
const SERVER: &str = "/usr/lib/rabbitmq/bin/rabbitmq-server";
const CTL: &str = "/usr/lib/rabbitmq/bin/rabbitmqctl";

const PROTOCOL_HEADER: &[u8] = b"AMQP\x00\x00\x09\x01";
const METHOD_FRAME: u8 = 1;

#[derive(Debug)]
pub(super) struct Node {
    version: Version,
    pub(super) name: &'static str,
    pub(super) root: Root,
    pub(super) folder: Folder,
    pub(super) certificates: Certificates,
    pub(super) ports: Ports,
}

#[derive(Debug)]
pub(super) struct Ports {
    pub(super) amqp: Port,
    pub(super) tls: Port,
    pub(super) distribution: Port,
    /// The nodes of a cluster share it. A name need be unique only among them.
    pub(super) epmd: Arc<Port>,
}

impl Node {
    pub(super) fn create(
        version: Version,
        settings: &Settings,
        name: &'static str,
        epmd: Arc<Port>,
    ) -> Self {
        let root = Root::find(version.debian_suite());
        let folder = root.folder();
        let certificates =
            Certificates::generate(&folder, "guest").expect("cannot make the certificates");
        let ports = Ports {
            amqp: Port::reserve(),
            tls: Port::reserve(),
            distribution: Port::reserve(),
            epmd,
        };

        let node = Self { version, name, root, folder, certificates, ports };
        config::write_files(&node, settings);
        node
    }

    /// Starts the port mapper, through which `rabbitmqctl` finds the server.
    pub(super) async fn start_epmd(&self) -> Process {
        let mut epmd = self.spawn("epmd", "epmd", &[]);
        epmd.wait_until_ready(|| listens(self.ports.epmd.address())).await;
        epmd
    }

    pub(super) async fn start_server(&self) -> Process {
        let mut server = self.spawn(&format!("RabbitMQ {}", self.version), SERVER, &[]);
        server.wait_until_ready(|| speaks_amqp(self.ports.amqp.address())).await;
        // The TLS listener opens after the plain one.
        server.wait_until_ready(|| listens(self.ports.tls.address())).await;
        server
    }

    pub(super) fn spawn_ctl(&self, args: &[&str]) -> Process {
        self.spawn("rabbitmqctl", CTL, args)
    }

    fn spawn(&self, name: &str, program: &str, args: &[&str]) -> Process {
        let mut command = self.root.command(program);
        command.args(args).envs(config::environment(self));
        Process::spawn(name, command, &self.folder)
    }
}

/// Whether the protocol header gets a method frame in answer, which can only be `connection.start`.
async fn speaks_amqp(address: SocketAddr) -> bool {
    let first_byte = async {
        let mut stream = TcpStream::connect(address).await?;
        stream.write_all(PROTOCOL_HEADER).await?;
        stream.read_u8().await
    };
    matches!(timeout(Duration::from_secs(5), first_byte).await, Ok(Ok(METHOD_FRAME)))
}
