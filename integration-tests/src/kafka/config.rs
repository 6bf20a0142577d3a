//! A node's `server.properties`.

use std::fs;
use std::path::{Path, PathBuf};

use super::listeners::{Listener, Listeners};
use crate::Certificates;
use crate::containers::path_in_container;
use crate::launch::LaunchMethod;
use crate::ports::loopback;
use crate::process::Folder;

pub(super) const USER: &str = "wirecall";
pub(super) const PASSWORD: &str = "p@ss&w/rd?#%";

pub(super) const KEYSTORE: &str = "keystore.pem";
/// Where the image takes keys and certificates.
pub(super) const IMAGE_SECRETS: &str = "/etc/kafka/secrets";
const IMAGE_DATA: &str = "/var/lib/kafka/data";

const COMMON: &str = "\
process.roles=broker,controller
node.id=1
auto.create.topics.enable=false

# The internal topics fit on one node.
offsets.topic.num.partitions=1
offsets.topic.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
transaction.state.log.replication.factor=1

# Groups form at once, and notice a dead member soon, under either protocol.
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
group.consumer.heartbeat.interval.ms=500
group.consumer.min.heartbeat.interval.ms=100
group.consumer.min.session.timeout.ms=1000
group.consumer.session.timeout.ms=6000

# Each listener has network threads of its own, and each partition its own index files.
background.threads=2
num.io.threads=4
num.network.threads=1
log.index.size.max.bytes=131072
log.segment.bytes=16777216

# A topic that asks for compaction or expiry gets it promptly. Others keep even old timestamps.
log.cleaner.backoff.ms=250
log.cleaner.dedupe.buffer.size=4194304
log.initial.task.delay.ms=500
log.retention.check.interval.ms=500
log.retention.ms=-1
";

/// A killed broker may register again only once its old session has run out, by default after nine
/// seconds. The shared node is never killed, and keeps that margin against a busy machine.
pub(super) const QUICK_RESTART: &str = "\
broker.heartbeat.interval.ms=500
broker.session.timeout.ms=3000";

/// Writes the file to `folder`, and returns its path. Of two lines with the same key, the later one
/// wins.
pub(super) fn write(
    launch_method: &LaunchMethod,
    folder: &Folder,
    listeners: &Listeners,
    certificates: &Certificates,
    extra_lines: &[String],
) -> PathBuf {
    // A published port reaches the container's external interface, not its loopback.
    let (host, data) = match launch_method {
        LaunchMethod::Container(_) => ("0.0.0.0", PathBuf::from(IMAGE_DATA)),
        LaunchMethod::Process => ("127.0.0.1", folder.path().join("data")),
    };
    let sections = [
        COMMON.to_owned(),
        format!("log.dirs={}\n", data.display()),
        network(host, listeners),
        tls(launch_method, folder, certificates, &listeners.mutual_tls),
        sasl(&listeners.sasl),
        sasl(&listeners.sasl_ssl),
        extra_lines.join("\n"),
    ];
    folder.write("server.properties", sections.join("\n"))
}

fn network(host: &str, listeners: &Listeners) -> String {
    let list = |entry: &dyn Fn(&Listener) -> String| -> String {
        listeners.all().map(entry).collect::<Vec<_>>().join(",")
    };
    let bound = list(&|it| format!("{}://{host}:{}", it.name, it.port.number()));
    let advertised = list(&|it| format!("{}://{}", it.name, loopback(it.advertised_port)));
    let protocols = list(&|it| format!("{}:{}", it.name, it.protocol));
    let Listeners { controller, plaintext, .. } = listeners;
    format!(
        "\
listeners={bound}
advertised.listeners={advertised}
listener.security.protocol.map={protocols}
inter.broker.listener.name={}
controller.listener.names={}
controller.quorum.voters=1@{}
",
        plaintext.name,
        controller.name,
        controller.port.address(),
    )
}

fn tls(
    launch_method: &LaunchMethod,
    folder: &Folder,
    certificates: &Certificates,
    mutual: &Listener,
) -> String {
    // Kafka reads the key and its certificate from one file.
    let read = |path: &Path| fs::read_to_string(path).expect("the file was just written");
    let server = &certificates.server;
    let keystore = folder.write(KEYSTORE, read(&server.key) + &read(&server.cert));
    let located = |path: &Path| match launch_method {
        LaunchMethod::Container(_) => path_in_container(path, IMAGE_SECRETS),
        LaunchMethod::Process => path.display().to_string(),
    };
    format!(
        "\
ssl.keystore.type=PEM
ssl.keystore.location={}
ssl.truststore.type=PEM
ssl.truststore.location={}
{}.ssl.client.auth=required
",
        located(&keystore),
        located(certificates.ca()),
        prefix(mutual),
    )
}

/// SCRAM's users are not here: they are kept in the metadata log.
fn sasl(listener: &Listener) -> String {
    let prefix = prefix(listener);
    let security = "org.apache.kafka.common.security";
    let plain = format!(r#"{security}.plain.PlainLoginModule required user_{USER}="{PASSWORD}""#);
    let scram = format!("{security}.scram.ScramLoginModule required");
    // With no callback handler named, Kafka validates unsecured tokens.
    let oauth = format!("{security}.oauthbearer.OAuthBearerLoginModule required");
    format!(
        r#"{prefix}.sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER
{prefix}.plain.sasl.jaas.config={plain};
{prefix}.scram-sha-256.sasl.jaas.config={scram};
{prefix}.scram-sha-512.sasl.jaas.config={scram};
{prefix}.oauthbearer.sasl.jaas.config={oauth} unsecuredLoginStringClaim_sub="broker";
"#
    )
}

/// What a key starts with to apply to one listener only.
fn prefix(listener: &Listener) -> String {
    format!("listener.name.{}", listener.name.to_lowercase())
}
