//! Background services, which a host runs beside its endpoints.

use std::{future::pending, time::Duration};

use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};
use wirecall::{
    __private::Stop, Endpoint, Error, ErrorKind, Health, Host, HostHandle, Result, Router,
    testing::Harness,
};

use crate::logging::{Fields, subscribe};

const SECOND: Duration = Duration::from_secs(1);

fn handler() -> Router {
    wirecall::raw(|_| async { Ok(()) })
}

fn health(host: &HostHandle) -> Vec<Health> {
    host.status().iter().map(|status| status.health).collect()
}

/// A service that needs five seconds to finish once it is told of the shutdown.
async fn slow_to_stop(stop: Stop) -> Result<()> {
    stop.intake.cancelled().await;
    sleep(5 * SECOND).await;
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_host_with_only_a_service_tells_it_of_the_shutdown_and_waits_for_it() -> Result<()> {
    let running = Host::new().background("relay", slow_to_stop).start().await?;
    let handle = running.handle();
    sleep(100 * SECOND).await;
    assert_eq!(handle.status()[0].address, "relay");
    assert_eq!(health(&handle), [Health::Consuming]);

    let began = Instant::now();
    let (result, ()) = tokio::join!(running.shutdown(), async {
        sleep(SECOND).await;
        assert_eq!(health(&handle), [Health::Draining]);
    });
    assert_eq!((began.elapsed(), health(&handle)), (5 * SECOND, vec![Health::Stopped]));
    result
}

#[tokio::test(start_paused = true)]
async fn a_service_is_dropped_at_the_longest_drain_deadline_of_the_endpoints() -> Result<()> {
    let harness = Harness::new();
    for (drains, deadline) in [(&[][..], 30), (&[2, 7], 7), (&[60], 60)] {
        let (sender, given) = oneshot::channel();
        let mut host = Host::new().background("stuck", |stop| async {
            _ = sender.send(stop);
            pending().await
        });
        for &drain in drains {
            host = host.serve(Endpoint::new(harness.address("q")).drain(drain * SECOND), handler());
        }
        let (running, began) = (host.start().await?, Instant::now());
        running.shutdown().await?;
        assert_eq!(began.elapsed(), deadline * SECOND);
        assert!(given.await.unwrap().handlers.is_cancelled());
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_service_that_blocks_its_thread_does_not_hold_up_the_shutdown() -> Result<()> {
    let (unblock, blocked) = std::sync::mpsc::sync_channel::<()>(0);
    let (started, has_started) = oneshot::channel();
    let blocked = std::sync::Mutex::new(blocked);
    let host = Host::new().background("blocking", |_| async move {
        _ = started.send(());
        _ = blocked.lock().unwrap().recv();
        Ok(())
    });
    let running = host.start().await?;
    has_started.await.unwrap();
    running.shutdown_until(async {}).await?;
    assert!(unblock.send(()).is_ok(), "the service was still blocked when the host returned");
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_drain_that_is_cut_short_ends_the_services_too() -> Result<()> {
    let running = Host::new().background("relay", slow_to_stop).start().await?;
    let began = Instant::now();
    running.shutdown_until(sleep(SECOND)).await?;
    assert_eq!(began.elapsed(), SECOND);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_service_that_fails_or_panics_or_returns_early_ends_the_host() -> Result<()> {
    type End = fn() -> Result<()>;
    let endings: [(End, _, _); 3] = [
        (|| Err(Error::new(ErrorKind::Denied, "no login")), ErrorKind::Denied, "no login"),
        (|| panic!("a bug"), ErrorKind::Other, "panicked: a bug"),
        (|| Ok(()), ErrorKind::Other, "it returned before the shutdown"),
    ];
    for (end, kind, text) in endings {
        let (harness, log) = (Harness::new(), Fields::default());
        let _subscribed = subscribe(log.clone());
        let host = Host::new()
            .background("relay", move |_| async move { end() })
            .background("other", slow_to_stop)
            .serve(Endpoint::new(harness.address("q")), handler());
        let running = host.start().await?;
        let handle = running.handle();
        sleep(SECOND).await;
        assert_eq!(health(&handle), [Health::Consuming, Health::Stopped, Health::Consuming]);
        assert_eq!(handle.status()[1].error.as_ref().map(Error::kind), Some(kind));
        assert_eq!(log.values("service"), ["relay"]);
        assert_eq!(log.values("error"), [text]);

        let error = running.run().await.unwrap_err();
        assert_eq!(error.kind(), kind);
        assert_eq!(error.to_string(), format!("the service `relay` has stopped: {text}"));
        assert_eq!(health(&handle), [Health::Stopped; 3]);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_service_that_fails_during_the_drain_fails_the_shutdown() -> Result<()> {
    let host = Host::new().background("relay", |stop| async move {
        stop.intake.cancelled().await;
        Err(Error::new(ErrorKind::Connection, "cannot flush"))
    });
    let error = host.start().await?.shutdown().await.unwrap_err();
    assert_eq!(error.to_string(), "the service `relay` has stopped: cannot flush");
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn no_service_starts_if_an_endpoint_cannot() {
    let (sender, started) = oneshot::channel();
    let host = Host::new().serve(Endpoint::new("net.memory://a/b"), handler());
    let host = host.background("relay", |stop| {
        _ = sender.send(());
        slow_to_stop(stop)
    });
    assert_eq!(host.start().await.unwrap_err().kind(), ErrorKind::Address);
    assert!(started.await.is_err());
}

#[tokio::test(start_paused = true)]
async fn dropping_the_host_stops_its_services() -> Result<()> {
    let handle = Host::new().background("relay", slow_to_stop).start().await?.handle();
    sleep(SECOND).await;
    assert_eq!(health(&handle), [Health::Stopped]);
    Ok(())
}
