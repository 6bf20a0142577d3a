//! Peers that break the protocol, written byte by byte.

use std::time::Duration;

use proptest::{collection::vec, prelude::*, test_runner::TestRunner};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    time::{Instant, sleep, timeout},
};
use wirecall::Endpoint;

use super::{
    certificates::Certificates, demo::TestServer, memory_network::MemoryNetwork, seconds, until,
};

const CONTENT_TYPE: &[u8] = b"application/x-wirecall;v=1;room=999999,9,999;codec=application/json";
const ECHO: &[u8] = b"\x01\x01\x00\x09Demo.echo\x00{\"text\":\"hi\"}";

/// A record of .NET Message Framing, with fewer than 128 bytes.
pub(super) fn record(kind: u8, bytes: &[u8]) -> Vec<u8> {
    [&[kind, u8::try_from(bytes.len()).ok().filter(|&it| it < 128).unwrap()], bytes].concat()
}

/// The records of a preamble that come before its encoding record.
pub(super) fn preamble_start() -> Vec<u8> {
    [b"\x00\x01\x00\x01\x02", &record(2, b"net.tcp://anywhere/demo")[..]].concat()
}

fn preamble() -> Vec<u8> {
    [preamble_start(), record(4, CONTENT_TYPE), vec![0x0c]].concat()
}

/// Sends `bytes`. Returns all that the service sends before it closes the connection, and how many
/// seconds that took.
pub(super) async fn send_until_closed(mut pipe: DuplexStream, bytes: &[u8]) -> (String, u64) {
    let (began, mut response) = (Instant::now(), Vec::new());
    _ = pipe.write_all(bytes).await;
    timeout(seconds(3600), pipe.read_to_end(&mut response)).await.unwrap().unwrap();
    (String::from_utf8_lossy(&response).into(), began.elapsed().as_secs())
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_bad_input_ends_its_own_connection_in_time() {
    let network = MemoryNetwork::new();
    let server = TestServer::at(network.address("")).await;
    let client = server.client().await;
    let session = client.subscribe().await.unwrap();
    let after = |bytes: &[u8]| [&preamble(), bytes].concat();
    let with_content_type =
        |content_type: &[u8]| [preamble_start(), record(4, content_type), vec![0x0c]].concat();
    let with_upgrade =
        |name: &[u8]| [preamble_start(), record(4, CONTENT_TYPE), record(9, name)].concat();
    let twice = record(6, b"\x01\x07\x00\x09Demo.work\x00{\"name\":\"\",\"millis\":9}").repeat(2);

    for (bytes, response, seconds) in [
        (vec![], "", 10),
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "", 0),
        (b"\x00\x02\x00".to_vec(), "UnsupportedVersion", 0),
        (b"\x00\x01\x00\x01\x02\x02\xff\xff\xff\x7f".to_vec(), "", 0),
        (preamble()[..20].to_vec(), "", 10),
        ([&preamble_start()[..4], &[1], &preamble()[5..]].concat(), "UnsupportedMode", 0),
        (with_content_type(b"application/x-wirecall;v=2"), "UnsupportedVersion", 0),
        (
            with_content_type(b"application/x-wirecall;v=1;room=1,1,1;codec=image/png"),
            "ContentTypeInvalid",
            0,
        ),
        ([preamble_start(), vec![3, 8, 0x0c]].concat(), "ContentTypeInvalid", 0),
        (with_upgrade(b"application/negotiate"), "use NetTcpBinding(SecurityMode.None)", 0),
        (with_upgrade(b"application/unixposix"), "UpgradeInvalid", 0),
        (after(b"\x06\xff\xff\xff\xff\x07"), "MaxMessageSizeExceededFault", 0),
        (after(b"\x06\xff\xff\xff\xff\xff"), "", 0),
        (after(&record(6, ECHO)[..9]), "", 10),
        (after(&record(6, &ECHO[..9])), "", 0),
        (after(&record(6, b"")), "", 0),
        (after(&record(6, b"\x3f")), "", 0),
        (after(&preamble()), "", 0),
        (after(&twice), "", 0),
        (after(&[record(6, b"\x40 from a later version"), record(6, ECHO)].concat()), "\"hi\"", 45),
    ] {
        let found = send_until_closed(network.connect(), &bytes).await;
        assert!(
            found.0.contains(response) && found.1 == seconds,
            "{:?}: {found:?}",
            bytes.escape_ascii().to_string()
        );
    }
    assert_eq!(client.subscribe().await.unwrap(), session);
    until("the rest have left", || server.sessions() == 1).await;
}

#[tokio::test(start_paused = true)]
async fn sending_a_byte_at_a_time_does_not_extend_the_deadline() {
    let network = MemoryNetwork::new();
    let _server = TestServer::at(network.address("handshake-timeout=5s")).await;
    for (at_once, byte_by_byte) in [(vec![], preamble()), (preamble(), record(6, ECHO))] {
        let ((mut input, mut output), began) =
            (tokio::io::split(network.connect()), Instant::now());
        output.write_all(&at_once).await.unwrap();
        tokio::spawn(async move {
            for byte in byte_by_byte {
                _ = output.write_u8(byte).await;
                sleep(Duration::from_millis(900)).await;
            }
        });
        input.read_to_end(&mut Vec::new()).await.unwrap();
        assert_eq!(began.elapsed().as_secs(), 5);
    }
}

#[tokio::test(start_paused = true)]
async fn tls_has_the_same_deadline_and_takes_nothing_that_came_before_it() {
    let (network, tls) = (MemoryNetwork::new(), Certificates::new());
    let server = TestServer::at(network.address(&tls.present("localhost"))).await;
    let upgrade =
        [preamble_start(), record(4, CONTENT_TYPE), record(9, b"application/ssl-tls")].concat();
    assert_eq!(send_until_closed(network.connect(), &upgrade).await, ("\n".into(), 10));
    let smuggled = [upgrade, vec![0x0c], record(6, ECHO)].concat();
    assert_eq!(send_until_closed(network.connect(), &smuggled).await, ("\n".into(), 0));
    assert_eq!(server.host.status()[0].handled, 0);
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_never_reads_has_few_calls_run_and_is_disconnected() {
    let network = MemoryNetwork::new();
    let server =
        TestServer::with(Endpoint::new(network.address("")).concurrency(2).buffer(99, 300_000))
            .await;
    let mut pipe = network.connect();
    pipe.write_all(&preamble()).await.unwrap();
    for number in 1..100 {
        let call = [&[1, number], &b"\x00\x0bDemo.repeat\x00{\"times\":100000}"[..]].concat();
        pipe.write_all(&record(6, &call)).await.unwrap();
    }
    until("it has begun", || server.sessions() == 1).await;
    until("it is dropped", || server.sessions() == 0).await;
    assert!((3..=5).contains(&server.lines().len()), "{}", server.lines().len());
}

#[test]
fn a_session_with_any_bytes_changed_ends_and_harms_no_other() {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().start_paused(true).build();
    let (runtime, network) = (runtime.unwrap(), MemoryNetwork::new());
    let server = runtime.block_on(TestServer::at(network.address("")));
    let client = runtime.block_on(server.client());
    let session = runtime.block_on(client.subscribe().into_future()).unwrap();
    let frames = [ECHO, b"\x04\x01", b"\x05", b"\x02\x01\x00", b"\x07\x00"].map(|it| record(6, it));
    let good = [preamble(), frames.concat(), vec![7]].concat();

    let changes = vec((0..good.len(), prop_oneof![0..13u8, any::<u8>()]), 1..4);
    let result = TestRunner::deterministic().run(&changes, |changes| {
        let mut bytes = good.clone();
        changes.into_iter().for_each(|(index, byte)| bytes[index] = byte);
        let (_, seconds) =
            runtime.block_on(async { send_until_closed(network.connect(), &bytes).await });
        prop_assert!(seconds <= 45);
        Ok(())
    });
    result.unwrap();
    runtime.block_on(async {
        assert_eq!(client.subscribe().await.unwrap(), session);
        until("the rest have left", || server.sessions() == 1).await;
    });
}
