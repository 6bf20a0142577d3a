//! A node's files and ports, which stay the same across restarts, and the commands that run the
//! node.

use std::env;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Version;
use super::config::{self, IMAGE_CONFIG, Listeners, Ports, Settings};
use crate::Certificates;
use crate::chroot::Chroot;
use crate::containers::{Container, Image, path_in_container};
use crate::launch::LaunchMethod;
use crate::ports::{Port, listens};
use crate::process::{Folder, Process};
use crate::server::Server;

// The commands of the same names on the PATH switch to the `rabbitmq` user and its home.
const SERVER: &str = "/usr/lib/rabbitmq/bin/rabbitmq-server";
const CTL: &str = "/usr/lib/rabbitmq/bin/rabbitmqctl";

const PROTOCOL_HEADER: &[u8] = b"AMQP\x00\x00\x09\x01";
const METHOD_FRAME: u8 = 1;

#[derive(Debug)]
pub(super) struct Node {
    version: Version,
    pub(super) name: &'static str,
    sandbox: Sandbox,
    pub(super) folder: Folder,
    pub(super) certificates: Certificates,
    pub(super) ports: Ports,
}

#[derive(Debug)]
enum Sandbox {
    Container(Container),
    Chroot(Chroot),
}

impl Node {
    pub(super) fn create(
        launch_method: LaunchMethod,
        version: Version,
        settings: &Settings,
        name: &'static str,
        epmd: Arc<Port>,
    ) -> Self {
        let root = || Chroot::find(version.debian_suite());
        let folder = match launch_method {
            LaunchMethod::Container(_) => Folder::new_in(&env::temp_dir()),
            LaunchMethod::Process => root().folder(),
        };
        let certificates =
            Certificates::generate(&folder, "guest").expect("cannot make the certificates");
        let ports = Ports {
            amqp: Port::reserve(),
            tls: Port::reserve(),
            distribution: Port::reserve(),
            epmd,
        };
        let sandbox = match launch_method {
            LaunchMethod::Container(image) => {
                Sandbox::Container(container(image, name, &folder, &certificates, &ports))
            }
            LaunchMethod::Process => Sandbox::Chroot(root()),
        };

        let node = Self { version, name, sandbox, folder, certificates, ports };
        let Certificates { server, .. } = &node.certificates;
        let tls_files =
            [node.certificates.ca(), &server.cert, &server.key].map(|it| node.inside(it));
        let listeners = Listeners { interface: node.interface(), ports: &node.ports, tls_files };
        config::write_files(&node.folder, &listeners, settings);
        node
    }

    /// The address to listen on. A published port reaches the container's external interface, not
    /// its loopback.
    fn interface(&self) -> &'static str {
        match self.sandbox {
            Sandbox::Container(_) => "0.0.0.0",
            Sandbox::Chroot(_) => "127.0.0.1",
        }
    }

    /// Returns the path at which the node sees a file of its folder.
    fn inside(&self, path: &Path) -> String {
        match &self.sandbox {
            Sandbox::Container(_) => path_in_container(path, IMAGE_CONFIG),
            Sandbox::Chroot(root) => root.inside(path),
        }
    }

    /// Starts the port mapper, through which `rabbitmqctl` finds the server. A container starts its
    /// own.
    pub(super) async fn start_epmd(&self) -> Option<Arc<Process>> {
        let Sandbox::Chroot(root) = &self.sandbox else { return None };
        let mut epmd = self.spawn(root, "epmd", "epmd", &[]);
        epmd.wait_until_ready(|| listens(self.ports.epmd.address())).await;
        Some(Arc::new(epmd))
    }

    pub(super) async fn start_server(&self) -> Server {
        let label = format!("RabbitMQ {}", self.version);
        let mut server = match &self.sandbox {
            Sandbox::Container(container) => container.start(&label).await,
            Sandbox::Chroot(root) => Server::local(self.spawn(root, &label, SERVER, &[])),
        };
        server.wait_until_ready(|| speaks_amqp(self.ports.amqp.address())).await;
        // The TLS listener opens after the plain one.
        server.wait_for_listeners(&[self.ports.tls.address()]).await;
        server
    }

    pub(super) fn spawn_ctl(&self, args: &[&str]) -> Process {
        match &self.sandbox {
            Sandbox::Container(container) => container.exec("rabbitmqctl", args),
            Sandbox::Chroot(root) => self.spawn(root, "rabbitmqctl", CTL, args),
        }
    }

    fn spawn(&self, root: &Chroot, name: &str, program: &str, args: &[&str]) -> Process {
        let mut command = root.command(program);
        let home = root.inside(self.folder.path());
        command.args(args).envs(config::environment(self.name, home, &self.ports));
        Process::spawn(name, command, &self.folder)
    }
}

fn container(
    image: Image,
    name: &str,
    folder: &Folder,
    certificates: &Certificates,
    ports: &Ports,
) -> Container {
    let mut container = Container::new(image, folder)
        .env([("RABBITMQ_NODENAME", name)])
        .env(config::SCHEDULING)
        .publish(ports.amqp.number(), ports.amqp.number())
        .publish(ports.tls.number(), ports.tls.number())
        .copy(certificates.ca(), IMAGE_CONFIG)
        .copy(&certificates.server.cert, IMAGE_CONFIG)
        .copy(&certificates.server.key, IMAGE_CONFIG);
    for file in ["rabbitmq.conf", "advanced.config", "enabled_plugins"] {
        container = container.copy(&folder.path().join(file), IMAGE_CONFIG);
    }
    container
}

/// Whether the protocol header gets a method frame in reply, which can only be `connection.start`.
async fn speaks_amqp(address: SocketAddr) -> bool {
    let first_byte = async {
        let mut stream = TcpStream::connect(address).await?;
        stream.write_all(PROTOCOL_HEADER).await?;
        stream.read_u8().await
    };
    matches!(timeout(Duration::from_secs(5), first_byte).await, Ok(Ok(METHOD_FRAME)))
}
