//! Sharing a RabbitMQ queue with CoreWCF.

use std::time::Duration;

use wirecall::{Endpoint, Host, admin::Queue, wcf::Soap};
use wirecall_integration_tests::Version;

use super::{Call, CoreWcfQueue, cancel, client, serve, wait_for_stats};
use crate::harness::{HandlerRuns, hang, succeed};

const VERSIONS: [Version; 2] = [Version::V3_10, Version::V4_0];

#[tokio::test]
async fn corewcf_can_redeclare_our_queue_only_if_its_address_asks_for_corewcfs_settings() {
    for version in VERSIONS {
        for (scheme, options, kind, fits) in [
            ("soap.amqp", "", "quorum", true),
            ("net.amqp", "?delivery-limit=3", "quorum", true),
            ("soap.amqp", "?queue-type=classic", "classic", true),
            ("net.amqp", "", "quorum", false),
        ] {
            let fixture = CoreWcfQueue::undeclared(version).await;
            let address =
                fixture.address.replace("soap.amqp", scheme).replace('#', &format!("{options}#"));
            let worker = Host::new().serve(Endpoint::new(&address), wirecall::raw(succeed));
            worker.start().await.unwrap().shutdown().await.unwrap();
            assert_eq!(fixture.declare(kind, false).await.is_ok(), fits, "{address}");
        }
    }
}

#[tokio::test]
async fn an_auto_delete_queue_is_used_as_it_is() {
    let fixture = CoreWcfQueue::undeclared(Version::V4_0).await;
    fixture.declare("classic", true).await.unwrap();
    let (shop, _worker) = serve(Endpoint::new(&fixture.address)).await;
    client(&fixture.address, Soap::text()).await.cancel(1, None).await.unwrap();
    shop.assert_receives([Call::Cancel(1, None)]).await;
    fixture.declare("classic", true).await.unwrap();
}

#[tokio::test]
async fn restarts_do_not_use_up_corewcfs_limit_of_three_deliveries() {
    for version in VERSIONS {
        let fixture = CoreWcfQueue::rabbitmq(version, "quorum").await;
        fixture.put_all((0..50).map(cancel)).await;
        let queue = Queue::connect(&fixture.address).await.unwrap();
        for restart in 0..8 {
            let endpoint = Endpoint::new(&fixture.address).drain(Duration::ZERO).crashes(0);
            let runs = HandlerRuns::default();
            let worker = runs.serve(endpoint, hang).await;
            runs.wait_for(16).await;
            if restart % 2 == 0 {
                worker.shutdown().await.unwrap()
            } else {
                drop(worker)
            }
            wait_for_stats(&queue, |stats| stats.ready >= Some(50)).await;
        }
        let (runs, count) = (HandlerRuns::default(), queue.stats().await.unwrap().ready.unwrap());
        let _worker = runs.serve(Endpoint::new(&fixture.address), succeed).await;
        runs.wait_for(count as usize).await;
        let has_run = |id| runs.all().iter().any(|run| *run.cx.message().body() == cancel(id));
        assert!((0..50).all(has_run));
    }
}

#[tokio::test]
async fn at_most_once_does_not_republish_a_requeued_message() {
    let fixture = CoreWcfQueue::rabbitmq(Version::V4_0, "quorum").await;
    fixture.put_all([cancel(1)]).await;
    let (first, second) = (HandlerRuns::default(), HandlerRuns::default());
    let worker = first.serve(Endpoint::new(&fixture.address).drain(Duration::ZERO), hang).await;
    first.wait_for(1).await;
    worker.shutdown().await.unwrap();

    let queue = Queue::connect(&fixture.address).await.unwrap();
    wait_for_stats(&queue, |stats| stats.ready == Some(1)).await;
    fixture.put_all([cancel(2)]).await;

    // A republished copy would go to the back of the queue.
    let endpoint = Endpoint::new(&fixture.address).at_most_once().concurrency(1);
    let _worker = second.serve(endpoint, succeed).await;
    second.wait_for(2).await;
    let bodies: Vec<_> = second.all().iter().map(|run| run.cx.message().body().clone()).collect();
    assert_eq!(bodies, [cancel(1), cancel(2)]);
}
