//! Living beside CoreWCF. Mono writes and reads the envelopes, and each broker's bare client sends,
//! takes and declares as CoreWCF does.
//!
//! The scenarios follow those of CoreWCF's own queue tests. Where the message's format plays no part,
//! they are elsewhere: TLS, SASL, compression and timeouts in each broker's own tests, and idle,
//! failing and slow sources in the conformance suite.

mod http;
mod kafka;
mod net_tcp;
mod place;
mod rabbitmq;
mod shop;

use std::time::Duration;

use place::{Place, new_name};
use shop::{Call, OrdersClient, OrdersService, Shop};
use tokio::time::{Instant, sleep};
use wirecall::{
    Endpoint, Host, Producer, Reason, Running,
    admin::Queue,
    wcf::{MessageVersion, Soap},
};
use wirecall_integration_tests::{Mono, Version};

use crate::runs::{PATIENCE, eventually};

const JUNK: &str = "this is not XML";

/// As CoreWCF's tests write one by hand, with no `To`.
fn envelope(body: &str) -> String {
    format!(
        "<s:Envelope xmlns:s='http://www.w3.org/2003/05/soap-envelope' \
         xmlns:a='http://www.w3.org/2005/08/addressing'><s:Header><a:Action s:mustUnderstand='1'>\
         http://shop.example/v1/IOrders/Cancel</a:Action></s:Header><s:Body>{body}</s:Body></s:Envelope>"
    )
}

fn cancel(id: i64) -> String {
    envelope(&format!("<Cancel xmlns='http://shop.example/v1'><orderId>{id}</orderId></Cancel>"))
}

async fn serve(endpoint: Endpoint) -> (Shop, Running) {
    let shop = Shop::default();
    let endpoint = endpoint.attempts(2).backoff(Duration::ZERO, Duration::ZERO);
    let worker =
        Host::new().serve(endpoint, OrdersService::new(shop.clone())).start().await.unwrap();
    (shop, worker)
}

async fn client(address: &str, soap: Soap) -> OrdersClient {
    Producer::builder(address).codec(soap).connect().await.unwrap().into()
}

impl Shop {
    /// Waits for exactly these calls, in any order. `Debug` tells apart scales and offsets.
    async fn assert_gets(&self, expected: impl IntoIterator<Item = Call>) {
        let mut expected: Vec<_> = expected.into_iter().map(|call| format!("{call:?}")).collect();
        eventually("the calls", || self.calls.lock().len() >= expected.len()).await;
        let mut got: Vec<_> = self.calls.lock().iter().map(|call| format!("{call:?}")).collect();
        expected.sort();
        got.sort();
        assert_eq!(got, expected);
    }
}

async fn values_cross_both_ways(place: Place, takes_binary: bool) {
    let old = Soap::text().version(MessageVersion::Soap11Addressing10);
    let mut forms = vec![(Mono::TEXT, Soap::text()), (Mono::SOAP_11, old)];
    forms.extend(takes_binary.then_some((Mono::BINARY, Soap::binary())));
    for (mono, soap) in forms.clone() {
        let (orders, mut envelopes) = (client(&place.address, soap).await, Vec::new());
        for call in Call::all() {
            call.make(&orders).await.unwrap();
            envelopes.push(place.take().await);
        }
        mono.assert_reads(&envelopes).await;
    }

    // Kafka keeps what was taken, and a new group reads that too.
    let mut rounds = if place.address.starts_with("net.kafka") { forms.len() } else { 0 };
    for mono in forms.iter().map(|(mono, _)| *mono).chain(takes_binary.then_some(Mono::UTF_16)) {
        place.put_all(mono.write().await).await;
        rounds += 1;
    }
    let (shop, worker) = serve(Endpoint::new(&place.address)).await;
    shop.assert_gets((0..rounds).flat_map(|_| Call::all())).await;
    worker.shutdown().await.unwrap();
}

/// CoreWCF would skip, drop or endlessly repeat each of these, according to the broker.
async fn what_fails_is_parked_intact(place: Place, at_most_once: bool) {
    let bad = [
        (cancel(-1), Reason::Exhausted),
        (JUNK.into(), Reason::UnknownOperation),
        (envelope("<Wrong xmlns='http://shop.example/v1'/>"), Reason::Undecodable),
        (envelope("<Wrong></Worse>"), Reason::Undecodable),
        (cancel(1).replace(">1<", ">one<"), Reason::Undecodable),
        (cancel(1).replace("IOrders/Cancel", "IOrders/Undo"), Reason::UnknownOperation),
    ];
    let good = |ids: std::ops::Range<i64>| ids.map(cancel);
    place
        .put_all(good(0..10).chain(bad.iter().map(|(body, _)| body.clone())).chain(good(10..20)))
        .await;

    let endpoint = Endpoint::new(&place.address);
    let (shop, worker) = serve(if at_most_once { endpoint.at_most_once() } else { endpoint }).await;
    shop.assert_gets((0..20).map(|id| Call::Cancel(id, None))).await;
    let queue = Queue::connect(&place.address).await.unwrap();
    until_dead(&queue, bad.len()).await;
    worker.shutdown().await.unwrap();

    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    assert_eq!(letters.len(), bad.len());
    for (body, reason) in bad {
        let letter = letters.iter().find(|letter| *letter.message().body() == body);
        assert_eq!(letter.map(|letter| letter.reason()), Some(reason), "{body}");
    }
    until_settled(&queue).await;
}

async fn until(queue: &Queue, holds: impl Fn(&wirecall::admin::Stats) -> bool) {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let stats = queue.stats().await.unwrap();
        if holds(&stats) {
            return;
        }
        assert!(Instant::now() < deadline, "it stays at {stats:?}");
        sleep(Duration::from_millis(100)).await;
    }
}

async fn until_dead(queue: &Queue, count: usize) {
    until(queue, |stats| stats.dead >= Some(count as u64)).await;
}

/// On Kafka, until the group has no lag.
async fn until_settled(queue: &Queue) {
    until(queue, |stats| stats.ready == Some(0) && stats.in_flight.unwrap_or(0) == 0).await;
}

macro_rules! on {
    ($($name:ident: $place:expr, $takes_binary:expr;)*) => {$(
        mod $name {
            use super::*;

            #[tokio::test]
            async fn values_cross_to_mono_and_back() {
                values_cross_both_ways($place.await, $takes_binary).await;
            }

            #[tokio::test]
            async fn what_fails_is_parked_intact_and_the_rest_is_handled() {
                what_fails_is_parked_intact($place.await, false).await;
            }
        }
    )*};
}

on! {
    on_rabbitmq_quorum: Place::rabbitmq(Version::V4_0, "quorum"), true;
    on_rabbitmq_classic: Place::rabbitmq(Version::V3_10, "classic"), true;
    on_kafka: Place::kafka(new_name()), true;
    on_sqs_standard: Place::sqs(""), false;
    on_sqs_fifo: Place::sqs(".fifo"), false;
}
