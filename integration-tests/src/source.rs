//! Where each broker comes from: an address, a container, or a local process.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::{self, Write};

use parking_lot::Mutex;

use crate::Version;
use crate::containers::Image;
use crate::ports::{listens, loopback};
use crate::settings::{Forced, LAUNCH, forced, variable};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Broker {
    RabbitMq(Version),
    Kafka,
    Sqs,
}

/// How the launcher starts a node.
#[derive(Clone, Debug)]
pub(crate) enum Source {
    Container(Image),
    Process,
}

impl Broker {
    /// The port of the running broker that the environment names, if it names one.
    pub(crate) async fn given_port(self) -> Option<u16> {
        if forced().is_some_and(|way| way != Forced::Addresses) {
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

    /// Where this broker's single nodes come from. The first call decides.
    pub(crate) fn source(self) -> Source {
        static CHOSEN: Mutex<BTreeMap<String, Source>> = Mutex::new(BTreeMap::new());
        CHOSEN.lock().entry(self.to_string()).or_insert_with(|| self.choose()).clone()
    }

    /// Where a cluster's nodes come from. They find each other on 127.0.0.1, which containers do
    /// not share.
    pub(crate) fn cluster_source(self) -> Source {
        announce(format!("a cluster of {self} runs as local processes, as every cluster does"));
        Source::Process
    }

    fn choose(self) -> Source {
        let image = || Image::find(&self.variable("IMAGE"));
        let image = match forced() {
            None => image(),
            Some(Forced::Processes) => Err(format!("{LAUNCH} says so")),
            Some(Forced::Containers) => {
                Ok(image().unwrap_or_else(|why| panic!("{LAUNCH} asks for containers, but {why}")))
            }
            Some(Forced::Addresses) => panic!(
                "{LAUNCH} allows only addresses, and this test has to start {self}: {} is unset, \
                 or the test is not in the conformance suite",
                self.variable("ADDRESS")
            ),
        };
        match image {
            Ok(image) => {
                announce(format!("{self} runs through testcontainers, from {}", image.reference));
                Source::Container(image)
            }
            Err(why) => {
                announce(format!("{self} runs as a local process, because {why}"));
                Source::Process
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

/// Prints `news` the first time that it is told. The test harness would hide an `eprintln!`.
fn announce(news: String) {
    static TOLD: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let line = format!("launcher: {news}\n");
    if TOLD.lock().insert(news) {
        _ = io::stderr().write_all(line.as_bytes());
    }
}
