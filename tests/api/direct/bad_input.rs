//! Peers that break the protocol, written byte by byte.

use std::time::Duration;

use proptest::{collection::vec, prelude::*, test_runner::TestRunner};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    time::{Instant, sleep, timeout},
};
use wirecall::Endpoint;

use super::{cable::Cable, certificates::Certificates, desk::Office, seconds, until};

const OFFER: &[u8] = b"application/x-wirecall;v=1;room=999999,9,999;codec=application/json";
const ECHO: &[u8] = b"\x01\x01\x00\x09Desk.echo\x00{\"text\":\"hi\"}";

pub(super) fn record(kind: u8, bytes: &[u8]) -> Vec<u8> {
    [&[kind, u8::try_from(bytes.len()).ok().filter(|&it| it < 128).unwrap()], bytes].concat()
}

/// As far as the encoding.
pub(super) fn opening() -> Vec<u8> {
    [b"\x00\x01\x00\x01\x02", &record(2, b"net.tcp://anywhere/desk")[..]].concat()
}

fn preamble() -> Vec<u8> {
    [opening(), record(4, OFFER), vec![0x0c]].concat()
}

/// All that the service says before it hangs up, and after how many seconds it does.
pub(super) async fn farewell(mut pipe: DuplexStream, bytes: &[u8]) -> (String, u64) {
    let (began, mut said) = (Instant::now(), Vec::new());
    _ = pipe.write_all(bytes).await;
    timeout(seconds(3600), pipe.read_to_end(&mut said)).await.unwrap().unwrap();
    (String::from_utf8_lossy(&said).into(), began.elapsed().as_secs())
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_bad_input_ends_its_own_connection_in_time() {
    let cable = Cable::new();
    let office = Office::at(cable.address("")).await;
    let desk = office.client().await;
    let session = desk.subscribe().await.unwrap();
    let after = |bytes: &[u8]| [&preamble(), bytes].concat();
    let offering = |offer: &[u8]| [opening(), record(4, offer), vec![0x0c]].concat();
    let upgrading = |name: &[u8]| [opening(), record(4, OFFER), record(9, name)].concat();
    let twice = record(6, b"\x01\x07\x00\x09Desk.work\x00{\"name\":\"\",\"millis\":9}").repeat(2);

    for (bytes, said, seconds) in [
        (vec![], "", 10),
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "", 0),
        (b"\x00\x02\x00".to_vec(), "UnsupportedVersion", 0),
        (b"\x00\x01\x00\x01\x02\x02\xff\xff\xff\x7f".to_vec(), "", 0),
        (preamble()[..20].to_vec(), "", 10),
        ([&opening()[..4], &[1], &preamble()[5..]].concat(), "UnsupportedMode", 0),
        (offering(b"application/x-wirecall;v=2"), "UnsupportedVersion", 0),
        (
            offering(b"application/x-wirecall;v=1;room=1,1,1;codec=image/png"),
            "ContentTypeInvalid",
            0,
        ),
        ([opening(), vec![3, 8, 0x0c]].concat(), "ContentTypeInvalid", 0),
        (upgrading(b"application/negotiate"), "use NetTcpBinding(SecurityMode.None)", 0),
        (upgrading(b"application/unixposix"), "UpgradeInvalid", 0),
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
        let found = farewell(cable.plug(), &bytes).await;
        assert!(
            found.0.contains(said) && found.1 == seconds,
            "{:?}: {found:?}",
            bytes.escape_ascii().to_string()
        );
    }
    assert_eq!(desk.subscribe().await.unwrap(), session);
    until("the rest have left", || office.sessions() == 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_drip_gains_no_time() {
    let cable = Cable::new();
    let _office = Office::at(cable.address("handshake-timeout=5s")).await;
    for (at_once, dripping) in [(vec![], preamble()), (preamble(), record(6, ECHO))] {
        let ((mut input, mut output), began) = (tokio::io::split(cable.plug()), Instant::now());
        output.write_all(&at_once).await.unwrap();
        tokio::spawn(async move {
            for byte in dripping {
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
    let (cable, tls) = (Cable::new(), Certificates::new());
    let office = Office::at(cable.address(&tls.present("localhost"))).await;
    let upgrade = [opening(), record(4, OFFER), record(9, b"application/ssl-tls")].concat();
    assert_eq!(farewell(cable.plug(), &upgrade).await, ("\n".into(), 10));
    let smuggled = [upgrade, vec![0x0c], record(6, ECHO)].concat();
    assert_eq!(farewell(cable.plug(), &smuggled).await, ("\n".into(), 0));
    assert_eq!(office.host.status()[0].handled, 0);
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_never_reads_gets_few_replies_made_and_is_dropped() {
    let cable = Cable::new();
    let office =
        Office::with(Endpoint::new(cable.address("")).concurrency(2).buffer(99, 300_000)).await;
    let mut pipe = cable.plug();
    pipe.write_all(&preamble()).await.unwrap();
    for number in 1..100 {
        let call = [&[1, number], &b"\x00\x0bDesk.repeat\x00{\"times\":100000}"[..]].concat();
        pipe.write_all(&record(6, &call)).await.unwrap();
    }
    until("it has begun", || office.sessions() == 1).await;
    until("it is dropped", || office.sessions() == 0).await;
    assert!((3..=5).contains(&office.lines().len()), "{}", office.lines().len());
}

#[test]
fn a_session_with_any_bytes_changed_ends_and_harms_no_other() {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().start_paused(true).build();
    let (runtime, cable) = (runtime.unwrap(), Cable::new());
    let office = runtime.block_on(Office::at(cable.address("")));
    let desk = runtime.block_on(office.client());
    let session = runtime.block_on(desk.subscribe().into_future()).unwrap();
    let frames = [ECHO, b"\x04\x01", b"\x05", b"\x02\x01\x00", b"\x07\x00"].map(|it| record(6, it));
    let good = [preamble(), frames.concat(), vec![7]].concat();

    let changes = vec((0..good.len(), prop_oneof![0..13u8, any::<u8>()]), 1..4);
    let result = TestRunner::deterministic().run(&changes, |changes| {
        let mut bytes = good.clone();
        changes.into_iter().for_each(|(place, byte)| bytes[place] = byte);
        let (_, seconds) = runtime.block_on(async { farewell(cable.plug(), &bytes).await });
        prop_assert!(seconds <= 45);
        Ok(())
    });
    result.unwrap();
    runtime.block_on(async {
        assert_eq!(desk.subscribe().await.unwrap(), session);
        until("the rest have left", || office.sessions() == 1).await;
    });
}
