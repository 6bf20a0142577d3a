//! Starting, steering and stopping a host.

use std::{sync::Arc, time::Duration};

use tokio::sync::{Semaphore, oneshot};
use wirecall::{
    Endpoint, EndpointHandle, ErrorKind, Health, Host, HostHandle, Message, Producer, Running,
    Status,
};

use crate::{
    HOUR, Log, MILLISECOND,
    contracts::{OrdersClient, OrdersService, Shop, tea},
    endpoints::obey,
    run, until,
};

async fn compiles_run_until_a_signal(host: Host, other: Host) -> wirecall::Result<()> {
    tokio::spawn(host.run()).await.unwrap()?;
    tokio::spawn(other.start().await?.run()).await.unwrap()
}

fn is_ready(health: Health) -> bool {
    match health {
        Health::Consuming => true,
        Health::Reconnecting | Health::Degraded | Health::Paused | Health::Tripped => false,
        Health::Draining | Health::Stopped => false,
        _ => false,
    }
}

#[test]
fn a_handle_steers_a_host_and_its_status_counts_the_outcomes() {
    run(async {
        let address = "net.memory://steered";
        let endpoint = Endpoint::new(address).backoff(MILLISECOND, MILLISECOND);
        let host = Host::default()
            .serve(endpoint, wirecall::raw(obey))
            .serve(Endpoint::new("net.memory://steered-too"), wirecall::raw(obey));
        let mut running: Running = tokio::spawn(host.start()).await??;
        let handle: HostHandle = running.handle();
        let [first, second]: [EndpointHandle; 2] = handle.endpoints().to_vec().try_into().unwrap();

        handle.pause();
        until(|| handle.status().iter().all(|it| it.health == Health::Paused)).await;
        assert_eq!(second.status().health.to_string(), "paused");
        let producer = Producer::connect(address).await?;
        for body in ["good", "fail once", "reject"] {
            producer.send(Message::new(body)).await?;
        }
        assert_eq!(first.status().handled, 0);
        first.set_concurrency(3)?;
        handle.resume();
        second.pause();
        second.resume();
        tokio::select! {
            error = running.failed() => return Err(error.into()),
            () = until(|| {
                matches!(first.status(), Status { handled: 2, retried: 1, dead_lettered: 1, held: 0, .. })
            }) => {}
        }

        let status: Status = running.status().remove(0);
        assert_eq!((status.address, status.concurrency), (address.to_owned(), 3usize));
        assert_eq!([status.discarded, status.reconnects], [0u64; 2]);
        assert_eq!([status.running, status.held, status.sessions], [0usize; 3]);
        assert!(is_ready(status.health) && status.error.is_none());
        tokio::spawn(running.shutdown()).await??;
        assert_eq!(first.status().health, Health::Stopped);
        Ok(())
    });
}

#[test]
fn the_state_of_an_endpoint_wins_over_that_of_its_host() {
    run(async {
        let log = Log::default();
        let handler = wirecall::raw(|cx| async move {
            let (log, name, limit) = (cx.get::<Log>().unwrap(), cx.get::<&str>(), cx.get::<u32>());
            Ok(log.push(format!("{name:?} {limit:?} {:?}", cx.get::<Duration>())))
        });
        let running = Host::new()
            .state(log.clone())
            .state("the host's")
            .state(7u32)
            .serve(Endpoint::new("net.memory://state").state("the endpoint's"), handler)
            .start()
            .await?;
        Producer::connect("net.memory://state").await?.send(Message::default()).await?;
        log.wait_for(1).await;
        assert_eq!(log.lines(), [r#"Some("the endpoint's") Some(7) None"#]);
        Ok(running.shutdown().await?)
    });
}

#[test]
fn a_shutdown_lets_a_running_handler_finish() {
    run(async {
        let (log, permits) = (Log::default(), Arc::new(Semaphore::new(0)));
        let handler = wirecall::raw(|cx| async move {
            cx.get::<Log>().unwrap().push("started");
            Ok(cx.get::<Arc<Semaphore>>().unwrap().acquire().await?.forget())
        });
        let endpoint =
            Endpoint::new("net.memory://draining").state(log.clone()).state(permits.clone());
        let running = Host::new().serve(endpoint.drain(HOUR), handler).start().await?;
        Producer::connect("net.memory://draining").await?.send(Message::default()).await?;
        log.wait_for(1).await;

        let (handle, shutdown) = (running.handle(), tokio::spawn(running.shutdown()));
        until(|| handle.status()[0].health == Health::Draining).await;
        permits.add_permits(1);
        shutdown.await??;
        assert_eq!(handle.status()[0].handled, 1);
        Ok(())
    });
}

#[test]
fn a_cancelled_message_waits_in_a_sqlite_file_for_the_next_worker() {
    run(async {
        let (folder, log) = (tempfile::tempdir()?, Log::default());
        let file = folder.path().join("queues.db").display().to_string();
        let address = format!("net.sqlite://{file}?provision=false&lease=30s&max-size=1GB#orders");
        let stuck = || {
            wirecall::raw(|cx| async move {
                cx.get::<Log>().unwrap().push(format!("attempt {}", cx.attempt()));
                std::future::pending().await
            })
        };
        let endpoint = Endpoint::new(&address).drain(HOUR).state(log.clone());
        let missing = Host::new().serve(endpoint.clone(), stuck()).start().await;
        assert_eq!(missing.unwrap_err().kind(), ErrorKind::NotFound);

        tokio::spawn(wirecall::provision(format!("net.sqlite:{file}#orders"))).await??;
        OrdersClient::connect(&address).await?.place(tea(1)).await?;
        for count in 1..=2 {
            let running = Host::new().serve(endpoint.clone(), stuck()).start().await?;
            log.wait_for(count).await;
            let (cancel, cancelled) = oneshot::channel::<()>();
            let shutdown = tokio::spawn(running.shutdown_until(cancelled));
            drop(cancel);
            shutdown.await??;
        }
        let running =
            Host::new().serve(endpoint, OrdersService::new(Shop(log.clone()))).start().await?;
        log.wait_for(3).await;
        assert_eq!(log.lines(), ["attempt 1", "attempt 1", "place 1 tea"]);
        Ok(running.shutdown().await?)
    });
}
