//! Chooses how each broker is provided: at an external address, in a container, or as a local
//! process.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::{self, Write};

use parking_lot::Mutex;

use crate::Version;
use crate::containers::Image;
use crate::ports::{listens, loopback};
use crate::settings::{ForcedMode, LAUNCH, forced_mode, variable};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Broker {
    RabbitMq(Version),
    Kafka,
    Sqs,
}

/// How the launcher starts a node.
#[derive(Clone, Debug)]
pub(crate) enum LaunchMethod {
    Container(Image),
    Process,
}

impl Broker {
    /// The port of the running broker that the environment names, if it names one.
    pub(crate) async fn external_port(self) -> Option<u16> {
        if forced_mode().is_some_and(|mode| mode != ForcedMode::Addresses) {
            return None;
        }
        let name = self.variable("ADDRESS");
        let address = variable(&name)?;
        let port = ["127.0.0.1:", "localhost:"].iter().find_map(|host| address.strip_prefix(host));
        // The value is not shown: a URL in its place may hold a password.
        let port = port.and_then(|port| port.parse().ok());
        let port = port.unwrap_or_else(|| panic!("{name} must be 127.0.0.1:PORT"));
        assert!(listens(loopback(port)).await, "{name} is {address}, where nothing listens");
        announce(format!("{self} for the conformance suite is at {address}, from {name}"));
        Some(port)
    }

    /// How this broker's single nodes are started. The first call decides for the whole process.
    pub(crate) fn launch_method(self) -> LaunchMethod {
        static CHOSEN: Mutex<BTreeMap<String, LaunchMethod>> = Mutex::new(BTreeMap::new());
        CHOSEN.lock().entry(self.to_string()).or_insert_with(|| self.choose()).clone()
    }

    /// How a cluster's nodes are started: always as processes, because they find each other on
    /// 127.0.0.1, which containers do not share.
    pub(crate) fn cluster_launch_method(self) -> LaunchMethod {
        announce(format!("a cluster of {self} runs as local processes, as every cluster does"));
        LaunchMethod::Process
    }

    fn choose(self) -> LaunchMethod {
        let image = || Image::find(&self.variable("IMAGE"));
        let image = match forced_mode() {
            None => image(),
            Some(ForcedMode::Processes) => Err(format!("{LAUNCH} says so")),
            Some(ForcedMode::Containers) => {
                Ok(image().unwrap_or_else(|why| panic!("{LAUNCH} asks for containers, but {why}")))
            }
            Some(ForcedMode::Addresses) => panic!(
                "{LAUNCH} allows only addresses, and this test has to start {self}: {} is unset, \
                 or the test is not in the conformance suite",
                self.variable("ADDRESS")
            ),
        };
        match image {
            Ok(image) => {
                announce(format!("{self} runs through testcontainers, from {}", image.reference));
                LaunchMethod::Container(image)
            }
            Err(why) => {
                announce(format!("{self} runs as a local process, because {why}"));
                LaunchMethod::Process
            }
        }
    }

    fn variable(self, suffix: &str) -> String {
        let broker = self.to_string().to_uppercase().replace([' ', '.'], "_");
        format!("WIRECALL_{broker}_{suffix}")
    }
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::RabbitMq(version) => write!(f, "RabbitMQ {version}"),
            Self::Kafka => f.write_str("Kafka"),
            Self::Sqs => f.write_str("SQS"),
        }
    }
}

/// Prints `message` unless it has been printed before. It writes to standard error directly,
/// because the test harness would capture an `eprintln!`.
fn announce(message: String) {
    static PRINTED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let line = format!("launcher: {message}\n");
    if PRINTED.lock().insert(message) {
        _ = io::stderr().write_all(line.as_bytes());
    }
}
