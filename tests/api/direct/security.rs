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
    demo::{DemoClient, DemoHandler, DemoService, TestServer, start},
};
use crate::shop::CallLog;

#[tokio::test]
async fn a_client_needs_tls_and_trust_in_the_services_name() {
    let (tls, other) = (Certificates::new(), Certificates::new());
    let server = TestServer::at(format!("{ANY_PORT}?{}", tls.present("localhost"))).await;
    let connect = |options: String| Producer::connect(format!("{}?{options}", server.address()));

    connect(format!("{}&server-name=localhost", tls.trust())).await.unwrap();
    assert_fails(connect(tls.trust()).await, ErrorKind::Denied, "not valid for name");
    let untrusting = connect(format!("{}&server-name=localhost", other.trust())).await;
    assert_fails(untrusting, ErrorKind::Denied, "invalid peer certificate");
    assert_fails(connect(String::new()).await, ErrorKind::Denied, "both must use TLS or neither");
    assert_fails(connect("ca=missing.pem".into()).await, ErrorKind::Config, "missing.pem");

    let plain = TestServer::at(ANY_PORT).await;
    let tls_to_plain = Producer::connect(format!("{}?{}", plain.address(), tls.trust())).await;
    assert_fails(tls_to_plain, ErrorKind::Denied, "both must use TLS or neither");
    let keyless = Endpoint::new(format!("{ANY_PORT}?tls=true"));
    let keyless =
        Host::new().serve(keyless, DemoService::new(DemoHandler::default())).start().await;
    assert_fails(keyless, ErrorKind::Config, "needs `cert` and `key`");
}

#[tokio::test]
async fn mutual_tls_names_the_caller_and_refuses_an_untrusted_one() {
    let (tls, other) = (Certificates::new(), Certificates::new());
    for scheme in ["net.tcp", "wss"] {
        let options = format!("{}&{}", tls.present("localhost"), tls.trust());
        let server = TestServer::at(format!("{scheme}://localhost:0/demo?{options}")).await;
        let connect = |identity: String| {
            DemoClient::connect(format!("{}?{}&{identity}", server.address(), tls.trust()))
        };
        connect(tls.present("clerk")).await.unwrap().describe().await.unwrap();
        let peer = server.context().peer().unwrap().clone();
        assert_eq!((peer.name.as_deref(), peer.user), (Some("clerk"), None));
        assert!(peer.address.unwrap().ip().is_loopback() && peer.certificate.is_some());

        assert_fails(connect(String::new()).await, ErrorKind::Denied, "TLS has failed");
        assert_fails(connect(other.present("clerk")).await, ErrorKind::Denied, "TLS has failed");
    }
}

#[tokio::test]
async fn a_unix_socket_names_the_callers_user_group_and_process() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("demo.sock");
    let server = TestServer::at(format!("net.uds://{}?mode=640", path.display())).await;
    server.client().await.describe().await.unwrap();

    let (file, peer) = (fs::metadata(&path).unwrap(), server.context().peer().unwrap().clone());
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

impl Vault for CallLog {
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
    let (tls, call_log) = (Certificates::new(), CallLog::default());
    let address = format!("net.tcp://localhost:0?{}&{}", tls.present("localhost"), tls.trust());
    let service = || VaultService::new(call_log.clone());
    let host = start(Endpoint::new(&address).policy("clerks", is_clerk), service()).await;
    let connect = async |name| {
        let address = format!("{}?{}&{}", host.status()[0].address, tls.trust(), tls.present(name));
        VaultClient::connect(address).await.unwrap()
    };

    let untrusted = connect("localhost").await;
    assert_fails(untrusted.open().await, ErrorKind::Denied, r#"the policy "clerks""#);
    let garbage = untrusted.as_ref().request(Message::new("{").with_op("Vault.empty")).await;
    assert_fails(garbage, ErrorKind::Denied, "clerks");
    untrusted.empty(1).await.unwrap();
    assert_eq!(untrusted.hours().await.unwrap(), 9);
    untrusted.as_ref().close().await.unwrap();
    connect("clerk").await.open().await.unwrap();
    assert_eq!(call_log.lines(), ["open"]);

    let without_policy = Host::new().serve(Endpoint::new(ANY_PORT), service()).start().await;
    assert_fails(without_policy, ErrorKind::Config, r#"needs the policy "clerks""#);
}

#[tokio::test(start_paused = true)]
async fn a_policy_applies_on_a_queue_too() {
    let (call_log, mut harness) = (CallLog::default(), Harness::new());
    let endpoint = Endpoint::new(harness.address("vault")).policy("clerks", is_clerk);
    harness.serve(endpoint, VaultService::new(call_log.clone())).await.unwrap();
    VaultClient::connect(harness.address("vault")).await.unwrap().empty(1).await.unwrap();
    harness.idle().await;
    assert_eq!(harness.dead_letters("vault")[0].reason(), Reason::Rejected);
    assert!(call_log.lines().is_empty());
}

#[tokio::test]
async fn a_service_on_localhost_binds_no_other_address() {
    let server = TestServer::at("net.tcp://localhost:0").await;
    let port = server.address().rsplit(':').next().unwrap().to_owned();
    TcpListener::bind(format!("127.0.0.2:{port}")).await.expect("it listens on every address");
    TcpListener::bind(format!("127.0.0.1:{port}")).await.unwrap_err();
}

#[tokio::test]
async fn a_web_page_connects_only_from_a_listed_origin() {
    let server = TestServer::at("ws://127.0.0.1:0/demo?origins=https://shop.example").await;
    let host = server.address().split('/').nth(2).unwrap().to_owned();
    for (origin, status) in [("https://Shop.example", "101"), ("https://other.example", "403")] {
        let mut socket = TcpStream::connect(&host).await.unwrap();
        let request = format!(
            "GET /demo HTTP/1.1\r\nHost: {host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\
             Origin: {origin}\r\n\r\n"
        );
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut response = [0; 12];
        socket.read_exact(&mut response).await.unwrap();
        assert_eq!(&response[9..], status.as_bytes());
    }
}
