use wirecall::{Endpoint, Error, ErrorKind, Host, Producer};
use wirecall_integration_tests::{Proxy, Version, ports::Port};

use super::Site;
use crate::runs::{Runs, numbered, send, succeed};

on_each_version!(
    a_wrong_login_fails_fast_and_never_shows_the_password,
    a_user_reaches_a_vhost_and_only_that_one,
    hosts_that_are_down_or_silent_are_passed_over,
    tls_takes_a_private_ca_and_a_client_certificate,
    a_tls_mistake_says_what_to_check,
);

/// The error with which a worker fails to start. A producer must fail alike.
async fn refusal(address: &str) -> Error {
    let host = Host::new().serve(Endpoint::new(address), wirecall::raw(succeed));
    let error = host.start().await.unwrap_err();
    assert_eq!(Producer::connect(address).await.unwrap_err().kind(), error.kind());
    error
}

async fn assert_carries_a_message(address: &str) {
    let runs = Runs::default();
    let worker = runs.serve(Endpoint::new(address), succeed).await;
    send(address, [numbered(1)]).await;
    runs.reach(1).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.ids(), ["1"]);
}

async fn a_wrong_login_fails_fast_and_never_shows_the_password(version: Version) {
    let site = Site::shared(version).await;
    let error = refusal(&site.address("").replace("//", "//guest:hunter2@")).await;
    let shown = format!("{error} {error:?}");
    assert_eq!(error.kind(), ErrorKind::Denied, "{shown}");
    assert!(shown.contains("ACCESS_REFUSED") && !shown.contains("hunter2"), "{shown}");
}

async fn a_user_reaches_a_vhost_and_only_that_one(version: Version) {
    let site = Site::shared(version).await;
    let error = refusal(&site.address("?vhost=shop%2Feu")).await;
    assert_eq!(error.kind(), ErrorKind::Denied, "{error}");
    assert!(error.to_string().contains("vhost shop/eu not found"), "{error}");

    let set_up = r#"
        Admin = <<"test">>, Shop = <<"shop/eu">>, All = <<".*">>,
        rabbit_vhost:add(Shop, Admin),
        rabbit_auth_backend_internal:add_user(<<"app">>, <<"p@ss/#1">>, Admin),
        rabbit_auth_backend_internal:set_permissions(<<"app">>, Shop, All, All, All, Admin)."#;
    site.broker.ctl(&["eval", set_up]).await;
    let address = |rest| site.address(rest).replace("//", "//app:p%40ss%2F%231@");
    assert_carries_a_message(&address("?vhost=shop%2Feu")).await;
    assert!(!site.exists("").await, "the queue was made in the default vhost");
    assert_eq!(refusal(&address("")).await.kind(), ErrorKind::Denied);
}

async fn hosts_that_are_down_or_silent_are_passed_over(version: Version) {
    let site = Site::shared(version).await;
    let (down, silent) = (Port::reserve(), Proxy::start(site.broker.port()).await);
    silent.black_hole(true);
    let useless = format!("127.0.0.1:{},127.0.0.1:{}", down.number(), silent.port());

    let error = refusal(&format!("net.amqp://{useless}/q?connect-timeout=200ms")).await;
    let shown = error.to_string();
    assert!(shown.contains("Connection refused") && shown.contains("no answer within"), "{shown}");
    let address = site.address("?connect-timeout=3s").replace("//", &format!("//{useless},"));
    assert_carries_a_message(&address).await;
}

fn tls_address(site: &Site<'_>, ca: &std::path::Path, with_certificate: bool) -> String {
    let files = site.broker.certificates();
    let (cert, key) = (files.client_cert().display(), files.client_key().display());
    let identity = if with_certificate { format!("&cert={cert}&key={key}") } else { String::new() };
    let (port, queue) = (site.broker.tls_port(), &site.queue);
    format!("net.amqps://localhost:{port}/{queue}?ca={}{identity}", ca.display())
}

async fn tls_takes_a_private_ca_and_a_client_certificate(version: Version) {
    let site = Site::shared(version).await;
    let address = tls_address(&site, site.broker.certificates().ca(), true);
    assert_carries_a_message(&address).await;
    assert_carries_a_message(&(address.replace("//", "//nobody:wrong@") + "&auth=external")).await;
}

async fn a_tls_mistake_says_what_to_check(version: Version) {
    let site = Site::shared(version).await;
    let files = site.broker.certificates();
    for (address, hint) in [
        (tls_address(&site, files.unrelated_ca(), true), "invalid peer certificate"),
        (tls_address(&site, files.ca(), false), "client certificate"),
        (tls_address(&site, "missing.pem".as_ref(), true), "the `ca` file missing.pem"),
        (site.address_at(site.broker.tls_port(), ""), "net.amqps://"),
    ] {
        let error = refusal(&address).await;
        assert!(error.to_string().contains(hint), "{error}");
    }
}
