//! Tests of the RabbitMQ launcher and of the proxy, on which the other tests depend.

use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use lapin::options::{BasicConsumeOptions, BasicQosOptions, QueueDeclareOptions};
use lapin::tcp::{OwnedIdentity, OwnedTLSConfig};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Connection, DefaultConnectionBuilder};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use wirecall_integration_tests::{Proxy, RabbitMq, Version};

#[tokio::test]
async fn each_node_is_the_version_asked_for() {
    for version in Version::ALL {
        let broker = RabbitMq::shared(version).await;
        let reported = broker.ctl(&["eval", "rabbit_misc:version()."]).await;
        assert!(reported.starts_with(&format!("\"{version}.")), "{version} is {reported}");
    }
}

#[tokio::test]
async fn tls_needs_trust_both_ways() {
    for version in Version::ALL {
        let broker = RabbitMq::shared(version).await;
        let files = broker.certificates();
        let connect = async |uri: &str, ca: &Path, with_certificate: bool| {
            let identity = with_certificate.then(|| OwnedIdentity::PKCS8 {
                pem: fs::read(files.client_cert()).unwrap(),
                key: fs::read(files.client_key()).unwrap(),
            });
            let tls = OwnedTLSConfig { identity, cert_chain: fs::read_to_string(ca).ok() };
            let builder = DefaultConnectionBuilder::new().unwrap();
            builder.with_uri_str(uri.to_owned()).with_tls_config(tls).connect().await
        };
        let port = broker.tls_port();
        let plain = format!("amqps://localhost:{port}");
        let external = format!("amqps://nobody:wrong@127.0.0.1:{port}?auth_mechanism=external");

        connect(&plain, files.ca(), true).await.unwrap();
        connect(&external, files.ca(), true).await.unwrap();
        connect(&plain, files.ca(), false).await.unwrap_err();
        connect(&plain, files.unrelated_ca(), true).await.unwrap_err();
    }
}

#[tokio::test]
async fn queue_depth_is_exact() {
    for version in Version::ALL {
        let broker = RabbitMq::shared(version).await;
        for kind in ["classic", "quorum"] {
            let queue = format!("launcher \"dépth\" {kind}");
            let (_connection, channel) = fill(broker, &queue, kind, 5).await;
            channel.basic_qos(2, BasicQosOptions::default()).await.unwrap();
            let _consumer = consume(&channel, &queue).await;

            assert_eq!(broker.queue_depth(&queue).await, (3, 2), "{kind} on {version}");
        }
    }
}

#[tokio::test]
async fn data_and_settings_survive_a_kill_and_a_restart() {
    for version in Version::ALL {
        let broker = RabbitMq::builder(version)
            .config("vm_memory_high_watermark.absolute = 1234567890")
            .start()
            .await;
        fill(&broker, "kept", "quorum", 1).await;

        broker.flush_declarations().await;
        fill(&broker, "kept", "quorum", 2).await;
        broker.kill();
        TcpStream::connect(("127.0.0.1", broker.port())).await.unwrap_err();
        broker.start().await;
        fill(&broker, "kept", "quorum", 1).await;
        broker.restart().await;
        assert_eq!(broker.queue_depth("kept").await, (4, 0));
        let limit = broker.ctl(&["eval", "vm_memory_monitor:get_memory_limit()."]).await;
        assert_eq!(limit, "1234567890");

        let folder = broker.folder().to_owned();
        drop(broker);
        assert!(!folder.exists());
    }
}

#[tokio::test]
async fn a_short_consumer_timeout_fires_and_the_memory_alarm_blocks() {
    for version in Version::ALL {
        let builder = RabbitMq::builder(version).consumer_timeout(Duration::from_secs(1));
        let broker = builder.start().await;
        let (_connection, channel) = fill(&broker, "slow", "quorum", 1).await;
        let _consumer = consume(&channel, "slow").await;
        eventually("the channel is closed", || !channel.status().connected()).await;

        let (connection, channel) = fill(&broker, "slow", "quorum", 0).await;
        broker.raise_memory_alarm().await;
        let _unconfirmed = publish(&channel, "slow").await;
        eventually("the publisher is blocked", || connection.status().blocked()).await;
        broker.clear_memory_alarm().await;
        eventually("the publisher is unblocked", || !connection.status().blocked()).await;
    }
}

#[tokio::test]
#[should_panic(expected = "no_such_setting")]
async fn a_node_that_cannot_start_shows_its_log() {
    RabbitMq::builder(Version::V4_0).config("no_such_setting = 1").start().await;
}

/// The test runs a second copy of itself, which starts the brokers and is then killed.
#[tokio::test]
async fn nothing_outlives_a_killed_test_process() {
    const IS_COPY: &str = "WIRECALL_TEST_IS_COPY";
    if env::var_os(IS_COPY).is_some() {
        for version in Version::ALL {
            let broker = RabbitMq::shared(version).await;
            eprintln!("{} {}", broker.port(), broker.folder().display());
        }
        // This returns only if the parent process dies first, and then the copy must exit too.
        io::stdin().read_line(&mut String::new()).unwrap();
        return;
    }

    let mut copy = Command::new(env::current_exe().unwrap())
        .args(["--exact", "--nocapture", thread::current().name().unwrap()])
        .env(IS_COPY, "1")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(copy.stderr.take().unwrap()).lines();
    let node = |line: String| {
        let (port, folder) = line.split_once(' ')?;
        Some((port.parse().ok()?, folder.into()))
    };
    let nodes: Vec<(u16, PathBuf)> =
        lines.filter_map(|line| node(line.unwrap())).take(Version::ALL.len()).collect();
    let is_open = |port: u16| std::net::TcpStream::connect(("127.0.0.1", port)).is_ok();
    let is_running =
        |(port, folder): &&(u16, PathBuf)| is_open(*port) && folder.exists() && is_in_use(folder);
    let running = nodes.iter().filter(is_running).count();

    copy.kill().unwrap();
    copy.wait().unwrap();

    assert_eq!(running, Version::ALL.len(), "the copy said {nodes:?}");
    for (port, folder) in &nodes {
        eventually("the node's port is closed", || !is_open(*port)).await;
        eventually("the node's processes are gone", || !is_in_use(folder)).await;
        eventually("the node's folder is gone", || !folder.exists()).await;
    }
}

#[tokio::test]
async fn a_cut_ends_only_live_connections_and_a_refusal_only_new_ones() {
    let proxy = proxy_to_echo_server().await;
    let mut first = connect_to(&proxy).await;
    assert!(echoes(&mut first).await);

    proxy.refuse(true);
    assert!(!echoes(&mut connect_to(&proxy).await).await);
    assert!(echoes(&mut first).await);
    assert_eq!(proxy.connections(), 1);
    proxy.refuse(false);

    proxy.cut();
    assert_eq!(proxy.connections(), 0);
    assert!(!echoes(&mut first).await);
    assert!(echoes(&mut connect_to(&proxy).await).await);
}

#[tokio::test]
async fn a_black_hole_holds_bytes_until_it_ends() {
    let proxy = proxy_to_echo_server().await;
    proxy.black_hole(true);
    let (mut staying, leaving) = (connect_to(&proxy).await, connect_to(&proxy).await);
    timeout(Duration::from_millis(200), echoes(&mut staying)).await.unwrap_err();

    eventually("both clients are counted", || proxy.connections() == 2).await;
    drop(leaving);
    eventually("one client is counted", || proxy.connections() == 1).await;

    proxy.black_hole(false);
    assert_eq!(staying.read_u8().await.unwrap(), b'x');
}

/// Declares a durable queue of the type `kind`, and publishes `count` confirmed messages to it.
async fn fill(broker: &RabbitMq, queue: &str, kind: &str, count: u32) -> (Connection, Channel) {
    let uri = format!("amqp://127.0.0.1:{}", broker.port());
    let connection = Connection::connect(&uri, Default::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    channel.confirm_select(Default::default()).await.unwrap();

    let mut arguments = FieldTable::default();
    arguments.insert("x-queue-type".into(), AMQPValue::LongString(kind.into()));
    channel.queue_declare(queue.into(), QueueDeclareOptions::durable(), arguments).await.unwrap();
    for _ in 0..count {
        let confirmation = publish(&channel, queue).await.await.unwrap();
        assert!(confirmation.is_ack(), "{confirmation:?}, and the log is:\n{}", broker.log());
    }
    (connection, channel)
}

async fn publish(channel: &Channel, queue: &str) -> lapin::PublisherConfirm {
    let persistent = BasicProperties::default().with_delivery_mode(2);
    let options = Default::default();
    channel.basic_publish("".into(), queue.into(), options, b"body", persistent).await.unwrap()
}

async fn consume(channel: &Channel, queue: &str) -> lapin::Consumer {
    let options = BasicConsumeOptions::default();
    channel.basic_consume(queue.into(), "".into(), options, FieldTable::default()).await.unwrap()
}

/// Whether any process has the folder's name in its environment or its command line. The folder is
/// the home of every process of a local node, and a container is named after it.
fn is_in_use(folder: &Path) -> bool {
    let name = folder.file_name().unwrap().to_str().unwrap();
    let processes = fs::read_dir("/proc").unwrap().flatten().map(|process| process.path());
    processes
        .flat_map(|process| ["environ", "cmdline"].map(|file| fs::read(process.join(file))))
        .flatten()
        .any(|text| String::from_utf8_lossy(&text).contains(name))
}

async fn proxy_to_echo_server() -> Proxy {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (mut from, mut to) = stream.into_split();
            tokio::spawn(async move { tokio::io::copy(&mut from, &mut to).await });
        }
    });
    Proxy::start(port).await
}

async fn connect_to(proxy: &Proxy) -> TcpStream {
    TcpStream::connect(("127.0.0.1", proxy.port())).await.unwrap()
}

async fn echoes(stream: &mut TcpStream) -> bool {
    stream.write_u8(b'x').await.is_ok() && matches!(stream.read_u8().await, Ok(b'x'))
}

async fn eventually(what: &str, holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(25)).await;
    }
}
