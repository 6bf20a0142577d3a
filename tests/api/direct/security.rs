//! TLS, identities and policies.

use std::{fs, os::unix::fs::MetadataExt, process};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use wirecall::{
    Context, Endpoint, ErrorKind, Fault, Host, Message, Producer, Reason, testing::Harness,
};

use super::{
    ANY_PORT, assert_fails,
    certificates::Certificates,
    desk::{Clerk, DeskClient, DeskService, Office, start},
};
use crate::shop::Journal;

#[tokio::test]
async fn a_client_needs_tls_and_trust_in_the_services_name() {
    let (tls, other) = (Certificates::new(), Certificates::new());
    let office = Office::at(format!("{ANY_PORT}?{}", tls.present("localhost"))).await;
    let connect = |options: String| Producer::connect(format!("{}?{options}", office.address()));

    connect(format!("{}&server-name=localhost", tls.trust())).await.unwrap();
    assert_fails(connect(tls.trust()).await, ErrorKind::Denied, "not valid for name");
    let untrusting = connect(format!("{}&server-name=localhost", other.trust())).await;
    assert_fails(untrusting, ErrorKind::Denied, "invalid peer certificate");
    assert_fails(connect(String::new()).await, ErrorKind::Denied, "both must use TLS or neither");
    assert_fails(connect("ca=missing.pem".into()).await, ErrorKind::Config, "missing.pem");

    let plain = Office::at(ANY_PORT).await;
    let wanting = Producer::connect(format!("{}?{}", plain.address(), tls.trust())).await;
    assert_fails(wanting, ErrorKind::Denied, "both must use TLS or neither");
    let keyless = Endpoint::new(format!("{ANY_PORT}?tls=true"));
    let keyless = Host::new().serve(keyless, DeskService::new(Clerk::default())).start().await;
    assert_fails(keyless, ErrorKind::Config, "needs `cert` and `key`");
}

#[tokio::test]
async fn mutual_tls_names_the_caller_and_refuses_a_stranger() {
    let (tls, other) = (Certificates::new(), Certificates::new());
    for scheme in ["net.tcp", "wss"] {
        let options = format!("{}&{}", tls.present("localhost"), tls.trust());
        let office = Office::at(format!("{scheme}://localhost:0/desk?{options}")).await;
        let connect = |identity: String| {
            DeskClient::connect(format!("{}?{}&{identity}", office.address(), tls.trust()))
        };
        connect(tls.present("clerk")).await.unwrap().describe().await.unwrap();
        let peer = office.context().peer().unwrap().clone();
        assert_eq!((peer.name.as_deref(), peer.user), (Some("clerk"), None));
        assert!(peer.address.unwrap().ip().is_loopback() && peer.certificate.is_some());

        assert_fails(connect(String::new()).await, ErrorKind::Denied, "TLS has failed");
        assert_fails(connect(other.present("clerk")).await, ErrorKind::Denied, "TLS has failed");
    }
}

#[tokio::test]
async fn a_unix_socket_names_the_callers_user_group_and_process() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("desk.sock");
    let office = Office::at(format!("net.uds://{}?mode=640", path.display())).await;
    office.client().await.describe().await.unwrap();

    let (file, peer) = (fs::metadata(&path).unwrap(), office.context().peer().unwrap().clone());
    let expected = [file.uid(), file.gid(), process::id()].map(Some);
    assert_eq!(([peer.user, peer.group, peer.process], file.mode() & 0o777), (expected, 0o640));
}

#[wirecall::contract]
trait Vault {
    #[two_way(policy = "clerks")]
    async fn open(&self) -> Result<(), Fault>;
    #[one_way(policy = "clerks")]
    async fn empty(&self, #[body] drawer: u8) -> Result<(), Fault>;
    async fn hours(&self) -> Result<u8, Fault>;
}

impl Vault for Journal {
    async fn open(&self) -> Result<(), Fault> {
        self.write("open");
        Ok(())
    }

    async fn empty(&self, _: u8) -> Result<(), Fault> {
        self.write("empty");
        Ok(())
    }

    async fn hours(&self) -> Result<u8, Fault> {
        Ok(9)
    }
}

fn is_clerk(cx: &Context) -> bool {
    cx.peer().is_some_and(|peer| peer.name.as_deref() == Some("clerk"))
}

#[tokio::test]
async fn an_operation_runs_only_for_those_whom_its_policy_allows() {
    let (tls, journal) = (Certificates::new(), Journal::default());
    let address = format!("net.tcp://localhost:0?{}&{}", tls.present("localhost"), tls.trust());
    let service = || VaultService::new(journal.clone());
    let host = start(Endpoint::new(&address).policy("clerks", is_clerk), service()).await;
    let connect = async |name| {
        let address = format!("{}?{}&{}", host.status()[0].address, tls.trust(), tls.present(name));
        VaultClient::connect(address).await.unwrap()
    };

    let stranger = connect("localhost").await;
    assert_fails(stranger.open().await, ErrorKind::Denied, r#"the policy "clerks""#);
    let garbage = stranger.as_ref().request(Message::new("{").with_op("Vault.empty")).await;
    assert_fails(garbage, ErrorKind::Denied, "clerks");
    stranger.empty(1).await.unwrap();
    assert_eq!(stranger.hours().await.unwrap(), 9);
    stranger.as_ref().close().await.unwrap();
    connect("clerk").await.open().await.unwrap();
    assert_eq!(journal.lines(), ["open"]);

    let forgetful = Host::new().serve(Endpoint::new(ANY_PORT), service()).start().await;
    assert_fails(forgetful, ErrorKind::Config, r#"needs the policy "clerks""#);
}

#[tokio::test(start_paused = true)]
async fn a_queue_is_no_way_round_a_policy() {
    let (journal, mut harness) = (Journal::default(), Harness::new());
    let endpoint = Endpoint::new(harness.address("vault")).policy("clerks", is_clerk);
    harness.serve(endpoint, VaultService::new(journal.clone())).await.unwrap();
    VaultClient::connect(harness.address("vault")).await.unwrap().empty(1).await.unwrap();
    harness.idle().await;
    assert_eq!(harness.dead_letters("vault")[0].reason(), Reason::Rejected);
    assert!(journal.lines().is_empty());
}

#[tokio::test]
async fn localhost_takes_no_other_address() {
    let office = Office::at("net.tcp://localhost:0").await;
    let port = office.address().rsplit(':').next().unwrap().to_owned();
    TcpListener::bind(format!("127.0.0.2:{port}")).await.expect("it listens on every address");
    TcpListener::bind(format!("127.0.0.1:{port}")).await.unwrap_err();
}

#[tokio::test]
async fn a_web_page_connects_only_from_a_listed_origin() {
    let office = Office::at("ws://127.0.0.1:0/desk?origins=https://shop.example").await;
    let place = office.address().split('/').nth(2).unwrap().to_owned();
    for (origin, status) in [("https://Shop.example", "101"), ("https://other.example", "403")] {
        let mut socket = TcpStream::connect(&place).await.unwrap();
        let request = format!(
            "GET /desk HTTP/1.1\r\nHost: {place}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\
             Origin: {origin}\r\n\r\n"
        );
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut response = [0; 12];
        socket.read_exact(&mut response).await.unwrap();
        assert_eq!(&response[9..], status.as_bytes());
    }
}
