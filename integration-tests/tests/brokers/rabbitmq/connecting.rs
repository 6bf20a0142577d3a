//! Logins, virtual hosts, failover between hosts, and TLS.

use wirecall::{Endpoint, Error, ErrorKind, Host, Producer};
use wirecall_integration_tests::{Proxy, Version, ports::Port};

use super::QueueFixture;
use crate::harness::{HandlerRuns, numbered, send, succeed};

on_each_version!(
    a_wrong_login_is_denied_and_the_error_hides_the_password,
    a_user_reaches_a_vhost_and_only_that_one,
    hosts_that_are_down_or_unresponsive_are_skipped,
    tls_takes_a_private_ca_and_a_client_certificate,
    a_tls_error_says_what_to_check,
);

/// The error with which a worker fails to start. A producer must fail alike.
async fn start_error(address: &str) -> Error {
    let host = Host::new().serve(Endpoint::new(address), wirecall::raw(succeed));
    let error = host.start().await.unwrap_err();
    assert_eq!(Producer::connect(address).await.unwrap_err().kind(), error.kind());
    error
}

async fn assert_carries_a_message(address: &str) {
    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(address), succeed).await;
    send(address, [numbered(1)]).await;
    runs.wait_for(1).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.ids(), ["1"]);
}

async fn a_wrong_login_is_denied_and_the_error_hides_the_password(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let error = start_error(&fixture.address("").replace("//", "//guest:hunter2@")).await;
    let shown = format!("{error} {error:?}");
    assert_eq!(error.kind(), ErrorKind::Denied, "{shown}");
    assert!(shown.contains("ACCESS_REFUSED") && !shown.contains("hunter2"), "{shown}");
}

async fn a_user_reaches_a_vhost_and_only_that_one(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let error = start_error(&fixture.address("?vhost=shop%2Feu")).await;
    assert_eq!(error.kind(), ErrorKind::Denied, "{error}");
    assert!(error.to_string().contains("vhost shop/eu not found"), "{error}");

    let set_up = r#"
        Admin = <<"test">>, Shop = <<"shop/eu">>, All = <<".*">>,
        rabbit_vhost:add(Shop, Admin),
        rabbit_auth_backend_internal:add_user(<<"app">>, <<"p@ss/#1">>, Admin),
        rabbit_auth_backend_internal:set_permissions(<<"app">>, Shop, All, All, All, Admin)."#;
    fixture.broker.ctl(&["eval", set_up]).await;
    let address = |rest| fixture.address(rest).replace("//", "//app:p%40ss%2F%231@");
    assert_carries_a_message(&address("?vhost=shop%2Feu")).await;
    assert!(!fixture.exists("").await, "the queue was made in the default vhost");
    assert_eq!(start_error(&address("")).await.kind(), ErrorKind::Denied);
}

async fn hosts_that_are_down_or_unresponsive_are_skipped(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let (down, silent) = (Port::reserve(), Proxy::start(fixture.broker.port()).await);
    silent.black_hole(true);
    let unreachable = format!("127.0.0.1:{},127.0.0.1:{}", down.number(), silent.port());

    let error = start_error(&format!("net.amqp://{unreachable}/q?connect-timeout=200ms")).await;
    let shown = error.to_string();
    assert!(shown.contains("Connection refused") && shown.contains("no answer within"), "{shown}");
    let address =
        fixture.address("?connect-timeout=3s").replace("//", &format!("//{unreachable},"));
    assert_carries_a_message(&address).await;
}

fn tls_address(fixture: &QueueFixture<'_>, ca: &std::path::Path, with_certificate: bool) -> String {
    let files = fixture.broker.certificates();
    let (cert, key) = (files.client_cert().display(), files.client_key().display());
    let identity = if with_certificate { format!("&cert={cert}&key={key}") } else { String::new() };
    let (port, queue) = (fixture.broker.tls_port(), &fixture.queue);
    format!("net.amqps://localhost:{port}/{queue}?ca={}{identity}", ca.display())
}

async fn tls_takes_a_private_ca_and_a_client_certificate(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let address = tls_address(&fixture, fixture.broker.certificates().ca(), true);
    assert_carries_a_message(&address).await;
    assert_carries_a_message(&(address.replace("//", "//nobody:wrong@") + "&auth=external")).await;
}

async fn a_tls_error_says_what_to_check(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let files = fixture.broker.certificates();
    for (address, hint) in [
        (tls_address(&fixture, files.unrelated_ca(), true), "invalid peer certificate"),
        (tls_address(&fixture, files.ca(), false), "client certificate"),
        (tls_address(&fixture, "missing.pem".as_ref(), true), "the `ca` file missing.pem"),
        (fixture.address_at(fixture.broker.tls_port(), ""), "net.amqps://"),
    ] {
        let error = start_error(&address).await;
        assert!(error.to_string().contains(hint), "{error}");
    }
}
