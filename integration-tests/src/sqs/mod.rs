//! An emulator of Amazon SQS and SNS.

mod mock;
mod peer;

use std::env;

use aws_sdk_sqs::config::{BehaviorVersion, Credentials, Region};
use aws_sdk_sqs::{Client, Config};
use tokio::sync::OnceCell;

pub use self::mock::{SqsFault, SqsMock, SqsRequest};
pub use self::peer::{Boto, BotoMessage};
use crate::containers::Container;
use crate::launch::{Broker, LaunchMethod};
use crate::ports::Port;
use crate::process::{Folder, Process};
use crate::server::Server;

const REGION: &str = "us-east-1";
const IMAGE_PORT: u16 = 4566;

const VARIABLES: [(&str, &str); 4] = [
    ("AWS_EC2_METADATA_DISABLED", "true"),
    ("LOG_LEVEL", "WARNING"),
    // Each would open a port of its own.
    ("IOT_MTLS_ENABLED", "0"),
    ("SFTP_ENABLED", "0"),
];

/// MiniStack, which emulates SQS and SNS, on 127.0.0.1. It takes any credentials.
#[derive(Debug)]
pub struct Sqs {
    port: u16,
    /// `None` for an emulator that was already running.
    _started: Option<(Server, Option<Container>, Port)>,
}

impl Sqs {
    /// The emulator that all tests in this process share, started on first use.
    pub async fn shared() -> &'static Self {
        static EMULATOR: OnceCell<Sqs> = OnceCell::const_new();
        EMULATOR.get_or_init(Self::launch).await
    }

    /// The emulator that `WIRECALL_SQS_ADDRESS` names, or else the [shared](Self::shared) one. It
    /// may hold the queues of earlier runs.
    pub async fn external_or_shared() -> &'static Self {
        static EXTERNAL: OnceCell<Sqs> = OnceCell::const_new();
        match Broker::Sqs.external_port().await {
            Some(port) => EXTERNAL.get_or_init(async || Self { port, _started: None }).await,
            None => Self::shared().await,
        }
    }

    async fn launch() -> Self {
        const LABEL: &str = "the SQS emulator";
        let (port, folder) = (Port::reserve(), Folder::new_in(&env::temp_dir()));
        let (mut server, container) = match Broker::Sqs.launch_method() {
            LaunchMethod::Container(image) => {
                let container = Container::new(image, &folder).env(VARIABLES);
                let container = container.publish(IMAGE_PORT, port.number());
                (container.start(LABEL).await, Some(container))
            }
            LaunchMethod::Process => {
                let mut command = crate::python::command("ministack", &folder);
                command.envs(VARIABLES).env("BIND_HOST", "127.0.0.1");
                command.env("GATEWAY_PORT", port.number().to_string());
                // Given a Docker daemon, it would remove the containers of any other MiniStack.
                command.env("DOCKER_HOST", format!("unix://{}/no-docker", folder.path().display()));
                (Server::local(Process::spawn(LABEL, command, &folder)), None)
            }
        };
        server.wait_for_listeners(&[port.address()]).await;
        Self { port: port.number(), _started: Some((server, container, port)) }
    }

    /// The port of its HTTP endpoint.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// A client with dummy credentials, which reads nothing from the environment.
    ///
    /// Tests may share the client. It keeps no idle connection, because a connection would end with
    /// the runtime that opened it.
    pub fn client(&self) -> Client {
        let http = aws_smithy_http_client::Builder::new().pool_max_idle_per_host(0).build_http();
        let config = Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .credentials_provider(Credentials::new("test", "test", None, None, "the launcher"))
            .region(Region::from_static(REGION))
            .endpoint_url(endpoint(self.port()))
            .http_client(http);
        Client::from_conf(config.build())
    }

    /// The address of a queue on this emulator. Append further options after an `&`.
    pub fn address(&self, queue: &str) -> String {
        address(self.port(), queue)
    }

    /// Prepares one boto3 call on `queue`. Starting Python takes about a second.
    pub fn boto(&self, queue: &str) -> Boto {
        Boto::new(self.port(), queue)
    }
}

fn endpoint(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

fn address(port: u16, queue: &str) -> String {
    format!("net.sqs://{REGION}/{queue}?endpoint={}", endpoint(port))
}
