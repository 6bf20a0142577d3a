//! Java programs from the jars that `scripts/install-brokers` fetches.

use std::fs;
use std::process::Command;

use crate::install_dir;
use crate::process::{Folder, Process};

/// The script keeps a copy of each source file beside its build, which shows whether the build is
/// current.
const SOURCES: [(&str, &str); 2] = [
    ("pom.xml", include_str!("../../java/pom.xml")),
    ("peer/Peer.java", include_str!("../../java/Peer.java")),
];

const FLAGS: &[&str] = &[
    // A quick start and few threads matter more here than peak speed.
    "-Xms64m",
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:+ExitOnOutOfMemoryError",
    // A killed JVM would leave its performance counters behind in /tmp.
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    // The selector logs why a login or a handshake failed.
    "-Dorg.slf4j.simpleLogger.log.org.apache.kafka.common.network.Selector=info",
];

/// Starts the main method of `class`.
pub(super) fn spawn(class: &str, args: &[&str], folder: &Folder) -> Process {
    let mut command = Command::new("java");
    command.args(FLAGS).arg("-classpath").arg(class_path());
    // The compression libraries unpack their native code there.
    command.arg(format!("-Djava.io.tmpdir={}", folder.path().display()));
    command.arg(class).args(args);
    Process::spawn(class, command, folder)
}

/// Runs the main method of `class` to its end, and panics with its output if it fails.
pub(super) async fn run(class: &str, args: &[&str], folder: &Folder) {
    let mut process = spawn(class, args, folder);
    let status = process.wait().await;
    assert!(status.success(), "{class} {args:?} failed ({status}):\n{}", process.output());
}

fn class_path() -> String {
    let home = install_dir::path().join("kafka");
    for (name, source) in SOURCES {
        assert!(
            fs::read_to_string(home.join(name)).is_ok_and(|copy| copy == source),
            "Kafka in {} is missing or out of date: run scripts/install-brokers",
            home.display()
        );
    }
    format!("{home}/*:{home}/peer", home = home.display())
}
