use std::time::Duration;

use wirecall::{Endpoint, Host, admin::Queue, wcf::Soap};
use wirecall_integration_tests::Version;

use super::{Call, Place, cancel, client, serve, until};
use crate::runs::{Runs, hang, succeed};

const VERSIONS: [Version; 2] = [Version::V3_10, Version::V4_0];

#[tokio::test]
async fn corewcf_can_declare_a_queue_that_we_made_for_sharing_and_no_other() {
    for version in VERSIONS {
        for (spelling, options, kind, fits) in [
            ("soap.amqp", "", "quorum", true),
            ("net.amqp", "?delivery-limit=3", "quorum", true),
            ("soap.amqp", "?queue-type=classic", "classic", true),
            ("net.amqp", "", "quorum", false),
        ] {
            let place = Place::vacant(version).await;
            let address =
                place.address.replace("soap.amqp", spelling).replace('#', &format!("{options}#"));
            let worker = Host::new().serve(Endpoint::new(&address), wirecall::raw(succeed));
            worker.start().await.unwrap().shutdown().await.unwrap();
            assert_eq!(place.declare(kind, false).await.is_ok(), fits, "{address}");
        }
    }
}

#[tokio::test]
async fn a_temporary_queue_is_served_as_it_is() {
    let place = Place::vacant(Version::V4_0).await;
    place.declare("classic", true).await.unwrap();
    let (shop, _worker) = serve(Endpoint::new(&place.address)).await;
    client(&place.address, Soap::text()).await.cancel(1, None).await.unwrap();
    shop.assert_gets([Call::Cancel(1, None)]).await;
    place.declare("classic", true).await.unwrap();
}

#[tokio::test]
async fn restarts_do_not_use_up_corewcfs_limit_of_three_deliveries() {
    for version in VERSIONS {
        let place = Place::rabbitmq(version, "quorum").await;
        place.put_all((0..50).map(cancel)).await;
        let queue = Queue::connect(&place.address).await.unwrap();
        for restart in 0..8 {
            let endpoint = Endpoint::new(&place.address).drain(Duration::ZERO).crashes(0);
            let runs = Runs::default();
            let worker = runs.serve(endpoint, hang).await;
            runs.reach(16).await;
            if restart % 2 == 0 {
                worker.shutdown().await.unwrap()
            } else {
                drop(worker)
            }
            until(&queue, |stats| stats.ready >= Some(50)).await;
        }
        let (runs, count) = (Runs::default(), queue.stats().await.unwrap().ready.unwrap());
        let _worker = runs.serve(Endpoint::new(&place.address), succeed).await;
        runs.reach(count as usize).await;
        let has_run = |id| runs.all().iter().any(|run| *run.cx.message().body() == cancel(id));
        assert!((0..50).all(has_run));
    }
}

#[tokio::test]
async fn at_most_once_makes_no_copy_of_a_returned_message() {
    let place = Place::rabbitmq(Version::V4_0, "quorum").await;
    place.put_all([cancel(1)]).await;
    let (first, second) = (Runs::default(), Runs::default());
    let worker = first.serve(Endpoint::new(&place.address).drain(Duration::ZERO), hang).await;
    first.reach(1).await;
    worker.shutdown().await.unwrap();

    let queue = Queue::connect(&place.address).await.unwrap();
    until(&queue, |stats| stats.ready == Some(1)).await;
    place.put_all([cancel(2)]).await;

    // A copy would go to the back.
    let endpoint = Endpoint::new(&place.address).at_most_once().concurrency(1);
    let _worker = second.serve(endpoint, succeed).await;
    second.reach(2).await;
    let bodies: Vec<_> = second.all().iter().map(|run| run.cx.message().body().clone()).collect();
    assert_eq!(bodies, [cancel(1), cancel(2)]);
}
