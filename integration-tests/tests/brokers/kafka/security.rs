//! TLS, SASL and the errors from connecting.

use std::time::SystemTime;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use wirecall::{
    Endpoint, Error, ErrorKind, Host, Producer,
    admin::Queue,
    kafka::{self, Token},
    transport::register,
};
use wirecall_integration_tests::{Kafka, ports::Port};

use super::{FAST_HEARTBEAT, SECOND, TopicFixture};
use crate::harness::{HandlerRuns, eventually, fail, numbered, send, succeed};

/// Creates topics, sends, consumes, commits, dead-letters and redrives, so that each of the
/// transport's clients logs in.
async fn assert_works(address: &str) {
    let worker = HandlerRuns::default().serve(Endpoint::new(address).attempts(1), fail).await;
    send(address, [numbered(1)]).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    worker.shutdown().await.unwrap();
    let queue = Queue::connect(address).await.unwrap();
    assert_eq!(queue.dead_letters().redrive().await.unwrap().finish().await.unwrap(), 1);
    assert_eq!(queue.stats().await.unwrap().ready, Some(1));
}

/// The error with which a worker fails to start. A producer and an admin must fail alike.
async fn start_error(address: &str) -> Error {
    let host = Host::new().serve(Endpoint::new(address), wirecall::raw(succeed));
    let (worker, producer, admin) =
        tokio::join!(host.start(), Producer::connect(address), Queue::connect(address));
    let error = worker.unwrap_err();
    assert_eq!(producer.unwrap_err().kind(), error.kind());
    assert_eq!(admin.unwrap_err().kind(), error.kind());
    error
}

/// An address for each SASL listener, with no login yet.
fn sasl_addresses(broker: &Kafka, mechanism: &str) -> [String; 2] {
    let ca = broker.certificates().ca().display();
    let listeners = [(broker.sasl_port(), "sasl_plaintext"), (broker.sasl_ssl_port(), "sasl_ssl")];
    listeners.map(|(port, protocol)| {
        let options =
            format!("security.protocol={protocol}&sasl.mechanism={mechanism}&ssl.ca.location={ca}");
        TopicFixture::on(broker).address_at(port, &format!("{options}&{FAST_HEARTBEAT}"))
    })
}

fn with_login(address: &str, password: &str) -> String {
    let escaped: String = password.bytes().map(|byte| format!("%{byte:02X}")).collect();
    address.replacen("//", &format!("//{}:{escaped}@", Kafka::USER), 1)
}

#[tokio::test]
async fn tls_and_mutual_tls_work_and_an_error_names_the_wrong_setting() {
    let broker = Kafka::shared().await;
    let files = broker.certificates();
    let address = |port, ca: &std::path::Path, rest: &str| {
        let options = format!("security.protocol=ssl&ssl.ca.location={}&{rest}", ca.display());
        TopicFixture::on(broker).address_at(port, &options)
    };
    let (cert, key) = (files.client_cert().display(), files.client_key().display());
    let identity = format!("ssl.certificate.location={cert}&ssl.key.location={key}");
    assert_works(&address(broker.ssl_port(), files.ca(), "")).await;
    assert_works(&address(broker.mutual_tls_port(), files.ca(), &identity)).await;

    let quick = "connect-timeout=3s";
    for (address, hint) in [
        (address(broker.ssl_port(), files.unrelated_ca(), quick), "certificate verify failed"),
        (address(broker.mutual_tls_port(), files.ca(), quick), "certificate"),
        (address(broker.ssl_port(), "missing.pem".as_ref(), quick), "ssl.ca.location"),
        (TopicFixture::on(broker).address_at(broker.ssl_port(), quick), "security.protocol"),
    ] {
        let error = start_error(&address).await;
        assert!(error.to_string().rsplit_once("=3s").unwrap().1.contains(hint), "{error}");
    }
}

#[tokio::test]
async fn each_password_mechanism_works_with_and_without_tls() {
    let broker = Kafka::shared().await;
    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        for address in sasl_addresses(broker, mechanism) {
            assert_works(&with_login(&address, Kafka::PASSWORD)).await;
            let error =
                start_error(&format!("{address}&sasl.username=wirecall&sasl.password=hunter2"))
                    .await;
            let shown = format!("{error} {error:?}");
            assert_eq!(error.kind(), ErrorKind::Denied, "{shown}");
            assert!(shown.contains("uthentication") && !shown.contains("hunter2"), "{shown}");
        }
    }
}

#[tokio::test]
async fn sasl_credentials_can_be_set_in_code() {
    let transport = kafka::Kafka::new().scheme("net.kafka-code");
    let transport =
        transport.setting("sasl.username", Kafka::USER).setting("sasl.password", Kafka::PASSWORD);
    assert!(!format!("{transport:?}").contains(Kafka::PASSWORD));
    register(transport);
    let [address, _] = sasl_addresses(Kafka::shared().await, "SCRAM-SHA-512");
    assert_works(&address.replace("net.kafka", "net.kafka-code")).await;
}

#[tokio::test]
async fn oauthbearer_takes_its_tokens_from_a_callback() {
    let unsecured_token = || {
        let now = SystemTime::now();
        let issued = now.duration_since(SystemTime::UNIX_EPOCH)?.as_secs();
        let claims = format!(r#"{{"sub":"wirecall","iat":{issued},"exp":{}}}"#, issued + 600);
        let [head, claims] =
            [r#"{"alg":"none"}"#, &claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part));
        Ok(Token::new(format!("{head}.{claims}."), "wirecall", now + SECOND * 600))
    };
    register(kafka::Kafka::new().scheme("net.kafka-oauth").tokens(unsecured_token));
    register(
        kafka::Kafka::new().scheme("net.kafka-broken").tokens(|| Err("the issuer is down".into())),
    );

    let addresses = sasl_addresses(Kafka::shared().await, "OAUTHBEARER");
    for address in &addresses {
        assert_works(&address.replace("net.kafka", "net.kafka-oauth")).await;
    }
    for (scheme, hint) in
        [("net.kafka-broken", "the issuer is down"), ("net.kafka", "Kafka::tokens")]
    {
        let error = start_error(&addresses[0].replace("net.kafka", scheme)).await;
        assert!(error.to_string().contains(hint), "{error}");
    }
}

#[tokio::test]
async fn a_bootstrap_broker_that_is_down_is_skipped_or_named_in_the_error() {
    let (fixture, down) = (TopicFixture::on(Kafka::shared().await), Port::reserve());
    let error = start_error(&fixture.address_at(down.number(), "connect-timeout=1s")).await;
    assert_eq!(error.kind(), ErrorKind::Connection);
    assert!(error.to_string().contains("Connection refused"), "{error}");
    assert_works(
        &fixture.address(FAST_HEARTBEAT).replace("//", &format!("//127.0.0.1:{},", down.number())),
    )
    .await;
}
