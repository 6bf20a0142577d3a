//! Mistakes that stop a host before any handler runs.

use std::time::Duration;

use wirecall::{Endpoint, ErrorKind, Fault, Host, Message, Producer, Router, testing::Harness};

use crate::shop::{CallLog, OrdersService};

const ADDRESS: &str = "net.memory://start-up";

fn orders() -> OrdersService<CallLog> {
    OrdersService::new(CallLog::default())
}

fn accepting_all() -> Router {
    wirecall::raw(|_| async { Ok(()) })
}

/// The error with which the host fails to start, without the address that it must begin with.
async fn error_text(endpoint: Endpoint, service: impl Into<Router>) -> String {
    let error = Host::new().serve(endpoint, service).start().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config, "{error}");
    error.to_string().strip_prefix(&format!("{ADDRESS}: ")).expect("the address").to_owned()
}

#[tokio::test]
async fn an_operation_cannot_be_served_twice() {
    let why = error_text(Endpoint::new(ADDRESS), Router::new().with(orders()).with(orders())).await;
    assert_eq!(why, "`Orders.cancel` is served twice on one endpoint");
}

#[tokio::test]
async fn an_endpoint_cannot_have_two_defaults() {
    #[wirecall::contract]
    trait Left {
        #[one_way(default)]
        async fn go(&self) -> Result<(), Fault>;
    }

    #[wirecall::contract]
    trait Right {
        #[one_way(default)]
        async fn go(&self) -> Result<(), Fault>;
    }

    impl Left for () {
        async fn go(&self) -> Result<(), Fault> {
            Ok(())
        }
    }

    impl Right for () {
        async fn go(&self) -> Result<(), Fault> {
            Ok(())
        }
    }

    let router = Router::new().with(LeftService::new(())).with(RightService::new(()));
    let why = error_text(Endpoint::new(ADDRESS), router).await;
    assert_eq!(why, "both `Left.go` and `Right.go` are the default");
}

#[tokio::test]
async fn an_endpoint_cannot_have_two_raw_handlers() {
    let why = error_text(Endpoint::new(ADDRESS), accepting_all().with(accepting_all())).await;
    assert_eq!(why, "an endpoint takes only one raw handler");
}

#[tokio::test]
async fn a_queue_needs_a_one_way_operation() {
    #[wirecall::contract]
    trait Clock {
        async fn now(&self) -> Result<u64, Fault>;
    }

    impl Clock for () {
        async fn now(&self) -> Result<u64, Fault> {
            Ok(0)
        }
    }

    for router in [ClockService::new(()).into(), Router::new()] {
        let why = error_text(Endpoint::new(ADDRESS), router).await;
        assert_eq!(why, "there is no `#[one_way]` operation for a queue to serve");
    }
}

#[tokio::test]
async fn a_wrong_setting_is_named() {
    let endpoint = || Endpoint::new(ADDRESS);
    for (endpoint, setting) in [
        (endpoint().concurrency(0), "concurrency"),
        (endpoint().concurrency(usize::MAX), "concurrency"),
        (endpoint().buffer(0, 1024), "buffer"),
        (endpoint().buffer(16, 0), "buffer"),
        (endpoint().attempts(0), "attempt"),
        (endpoint().backoff(Duration::from_secs(2), Duration::from_secs(1)), "back-off"),
        (endpoint().timeout(Duration::ZERO), "timeout"),
        (endpoint().dead_letter_to(ADDRESS), "to itself"),
        (endpoint().report_to(ADDRESS), "to itself"),
    ] {
        let why = error_text(endpoint, orders()).await;
        assert!(why.contains(setting), "{why}");
    }
}

#[tokio::test]
async fn a_host_needs_an_endpoint() {
    let error = Host::new().start().await.unwrap_err();
    assert_eq!(error.to_string(), "the host has no endpoint; call `serve`");
}

#[tokio::test(start_paused = true)]
async fn one_wrong_endpoint_keeps_the_others_from_running() -> wirecall::Result<()> {
    let (harness, call_log) = (Harness::new(), CallLog::default());
    Producer::connect(harness.address("good")).await?.send(Message::new("waiting")).await?;

    let host = Host::new()
        .serve(Endpoint::new(harness.address("good")), call_log.raw(|cx| cx.id().into()))
        .serve(Endpoint::new(harness.address("bad")).attempts(0), orders());
    assert_eq!(host.start().await.unwrap_err().kind(), ErrorKind::Config);

    tokio::time::sleep(Duration::from_secs(1)).await;
    assert!(call_log.lines().is_empty());
    Ok(())
}
