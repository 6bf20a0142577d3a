//! One message among a thousand aborts a real worker each time it runs.

use std::{
    collections::BTreeSet, env, fs, os::unix::process::ExitStatusExt, process::Command,
    time::Duration,
};

use tokio::time::{Instant, sleep};
use wirecall::{Reason, admin::Queue};
use wirecall_integration_tests::{
    Kafka, RabbitMq, Sqs, Version,
    process::{Folder, Process},
};

use crate::harness::{TIMEOUT, numbered, send};

const GOOD_MESSAGES: usize = 1000;
const CRASHING_ID: usize = 400;

/// Restarts a worker in a loop until the queue is done. Odd messages have one of 20 keys.
async fn assert_dead_lettered_after_five_crashes(address: &str, is_keyed: bool) {
    wirecall::provision(address).await.unwrap();
    let messages = (0..=GOOD_MESSAGES).map(|n| match n {
        CRASHING_ID if is_keyed => numbered(n).with_key("1"),
        _ if n % 2 == 1 => numbered(n).with_key((n % 40).to_string()),
        _ => numbered(n),
    });
    send(address, messages).await;

    let (folder, queue) =
        (Folder::new_in(&env::temp_dir()), Queue::connect(address).await.unwrap());
    let handled_file = folder.path().join("handled");
    let is_done = async || {
        let handled = fs::read_to_string(&handled_file).unwrap_or_default();
        handled.lines().collect::<BTreeSet<_>>().len() == GOOD_MESSAGES
            && queue.stats().await.unwrap().dead >= Some(1)
    };
    let mut crashes = 0;
    loop {
        let mut command = Command::new(env!("CARGO_BIN_EXE_load"));
        command.args(["die-of", address, &CRASHING_ID.to_string()]).current_dir(folder.path());
        command.env("AWS_EC2_METADATA_DISABLED", "true");
        command.env("AWS_ACCESS_KEY_ID", "test").env("AWS_SECRET_ACCESS_KEY", "test");
        let (mut worker, deadline) =
            (Process::spawn("load", command, &folder), Instant::now() + TIMEOUT);
        let finished = async {
            while !is_done().await {
                assert!(Instant::now() < deadline, "it is stuck after {crashes} crashes");
                sleep(Duration::from_millis(200)).await;
            }
        };
        tokio::select! {
            status = worker.wait() => assert_eq!(status.signal(), Some(6), "{}", worker.output()),
            () = finished => break,
        }
        crashes += 1;
        assert!(crashes <= 5, "the worker has crashed more than five times");
    }

    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    let letters: Vec<_> =
        letters.iter().map(|it| (it.message().id().unwrap(), it.reason())).collect();
    assert_eq!((crashes, letters), (5, vec![(&*CRASHING_ID.to_string(), Reason::Crashed)]));
}

/// For each broker, makes one test in which the crashing message has a key and one in which it has
/// none. `$address` maps a queue's name to its address.
macro_rules! on_each_broker {
    ($($broker:ident: $address:expr,)*) => {$(
        mod $broker {
            use super::*;

            async fn run(name: &str, keyed: bool) {
                let address = ($address)(format!("crashing-{}-{name}", stringify!($broker))).await;
                assert_dead_lettered_after_five_crashes(&address, keyed).await;
            }

            #[tokio::test]
            async fn only_the_crashing_message_is_dead_lettered_if_it_has_a_key() {
                run("keyed", true).await;
            }

            #[tokio::test]
            async fn only_the_crashing_message_is_dead_lettered_if_it_has_no_key() {
                run("unkeyed", false).await;
            }
        }
    )*};
}

on_each_broker! {
    rabbitmq_quorum: async |name| rabbitmq(Version::V4_0, name, "quorum").await,
    rabbitmq_classic: async |name| rabbitmq(Version::V3_10, name, "classic").await,
    kafka: async |name| {
        let options = "partitions=3&session.timeout.ms=3000&heartbeat.interval.ms=200";
        format!("net.kafka://127.0.0.1:{}/{name}?{options}", Kafka::shared().await.port())
    },
    sqs_standard: async |name| sqs(name).await,
    sqs_fifo: async |name| sqs(format!("{name}.fifo")).await,
}

#[tokio::test]
async fn on_sqlite_only_the_crashing_message_is_dead_lettered() {
    let folder = tempfile::tempdir().unwrap();
    for (queue, keyed) in [("keyed", true), ("unkeyed", false)] {
        let address = format!("net.sqlite:{}/q.db?lease=1s#{queue}", folder.path().display());
        assert_dead_lettered_after_five_crashes(&address, keyed).await;
    }
}

#[tokio::test]
async fn under_corewcfs_delivery_limit_only_the_crashing_message_is_dead_lettered() {
    let address = rabbitmq(Version::V4_0, "crashing-shared".into(), "quorum").await;
    assert_dead_lettered_after_five_crashes(&format!("{address}&delivery-limit=3"), false).await;
}

async fn rabbitmq(version: Version, name: String, kind: &str) -> String {
    format!(
        "net.amqp://127.0.0.1:{}/{name}?queue-type={kind}",
        RabbitMq::shared(version).await.port()
    )
}

async fn sqs(name: String) -> String {
    let emulator = Sqs::shared().await;
    wirecall::transport::register(wirecall::sqs::Sqs::new().client(emulator.client()));
    format!("{}&visibility=3s&wait=1s", emulator.address(&name))
}
