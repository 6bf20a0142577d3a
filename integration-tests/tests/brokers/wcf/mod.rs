//! Interoperation with CoreWCF. Mono writes and reads the envelopes, and each broker's own client
//! sends, receives and declares as CoreWCF does.
//!
//! The scenarios follow those of CoreWCF's own queue tests. Scenarios in which the message's format
//! plays no part are elsewhere: TLS, SASL, compression and timeouts in each broker's own tests, and
//! idle, failing and slow sources in the conformance suite.

mod fixture;
mod http;
mod kafka;
mod net_tcp;
mod rabbitmq;
mod shop;

use std::time::Duration;

use fixture::{CoreWcfQueue, new_name};
use shop::{Call, OrdersClient, OrdersService, Shop};
use tokio::time::{Instant, sleep};
use wirecall::{
    Endpoint, Host, Producer, Reason, Running,
    admin::Queue,
    wcf::{MessageVersion, Soap},
};
use wirecall_integration_tests::{Mono, Version};

use crate::harness::{TIMEOUT, eventually};

const JUNK: &str = "this is not XML";

/// An envelope with no `To` header, like those that CoreWCF's tests write by hand.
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
    /// Waits for exactly these calls, in any order. It compares their `Debug` text, which unlike
    /// `==` distinguishes a decimal's scale and a time's offset.
    async fn assert_receives(&self, expected: impl IntoIterator<Item = Call>) {
        let mut expected: Vec<_> = expected.into_iter().map(|call| format!("{call:?}")).collect();
        eventually("the calls", || self.calls.lock().len() >= expected.len()).await;
        let mut got: Vec<_> = self.calls.lock().iter().map(|call| format!("{call:?}")).collect();
        expected.sort();
        got.sort();
        assert_eq!(got, expected);
    }
}

async fn assert_values_round_trip(fixture: CoreWcfQueue, takes_binary: bool) {
    let old = Soap::text().version(MessageVersion::Soap11Addressing10);
    let mut forms = vec![(Mono::TEXT, Soap::text()), (Mono::SOAP_11, old)];
    forms.extend(takes_binary.then_some((Mono::BINARY, Soap::binary())));
    for (mono, soap) in forms.clone() {
        let (orders, mut envelopes) = (client(&fixture.address, soap).await, Vec::new());
        for call in Call::all() {
            call.make(&orders).await.unwrap();
            envelopes.push(fixture.take().await);
        }
        mono.assert_reads(&envelopes).await;
    }

    // Kafka keeps the records that were consumed above, and the worker's new group reads them too.
    let mut rounds = if fixture.address.starts_with("net.kafka") { forms.len() } else { 0 };
    for mono in forms.iter().map(|(mono, _)| *mono).chain(takes_binary.then_some(Mono::UTF_16)) {
        fixture.put_all(mono.write().await).await;
        rounds += 1;
    }
    let (shop, worker) = serve(Endpoint::new(&fixture.address)).await;
    shop.assert_receives((0..rounds).flat_map(|_| Call::all())).await;
    worker.shutdown().await.unwrap();
}

/// CoreWCF would skip, drop or endlessly redeliver each of these bad messages, depending on the
/// broker.
async fn assert_failures_are_dead_lettered_intact(fixture: CoreWcfQueue, at_most_once: bool) {
    let bad = [
        (cancel(-1), Reason::Exhausted),
        (JUNK.into(), Reason::UnknownOperation),
        (envelope("<Wrong xmlns='http://shop.example/v1'/>"), Reason::Undecodable),
        (envelope("<Wrong></Worse>"), Reason::Undecodable),
        (cancel(1).replace(">1<", ">one<"), Reason::Undecodable),
        (cancel(1).replace("IOrders/Cancel", "IOrders/Undo"), Reason::UnknownOperation),
    ];
    let good = |ids: std::ops::Range<i64>| ids.map(cancel);
    fixture
        .put_all(good(0..10).chain(bad.iter().map(|(body, _)| body.clone())).chain(good(10..20)))
        .await;

    let endpoint = Endpoint::new(&fixture.address);
    let (shop, worker) = serve(if at_most_once { endpoint.at_most_once() } else { endpoint }).await;
    shop.assert_receives((0..20).map(|id| Call::Cancel(id, None))).await;
    let queue = Queue::connect(&fixture.address).await.unwrap();
    wait_for_dead_letters(&queue, bad.len()).await;
    worker.shutdown().await.unwrap();

    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    assert_eq!(letters.len(), bad.len());
    for (body, reason) in bad {
        let letter = letters.iter().find(|letter| *letter.message().body() == body);
        assert_eq!(letter.map(|letter| letter.reason()), Some(reason), "{body}");
    }
    wait_until_settled(&queue).await;
}

async fn wait_for_stats(queue: &Queue, holds: impl Fn(&wirecall::admin::Stats) -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        let stats = queue.stats().await.unwrap();
        if holds(&stats) {
            return;
        }
        assert!(Instant::now() < deadline, "it stays at {stats:?}");
        sleep(Duration::from_millis(100)).await;
    }
}

async fn wait_for_dead_letters(queue: &Queue, count: usize) {
    wait_for_stats(queue, |stats| stats.dead >= Some(count as u64)).await;
}

/// Waits until no message is ready or in flight. On Kafka, that means that the group has no lag.
async fn wait_until_settled(queue: &Queue) {
    wait_for_stats(queue, |stats| stats.ready == Some(0) && stats.in_flight.unwrap_or(0) == 0)
        .await;
}

macro_rules! on_each_broker {
    ($($name:ident: $fixture:expr, $takes_binary:expr;)*) => {$(
        mod $name {
            use super::*;

            #[tokio::test]
            async fn values_round_trip_through_mono() {
                assert_values_round_trip($fixture.await, $takes_binary).await;
            }

            #[tokio::test]
            async fn failed_messages_are_dead_lettered_intact_and_the_rest_are_handled() {
                assert_failures_are_dead_lettered_intact($fixture.await, false).await;
            }
        }
    )*};
}

on_each_broker! {
    on_rabbitmq_quorum: CoreWcfQueue::rabbitmq(Version::V4_0, "quorum"), true;
    on_rabbitmq_classic: CoreWcfQueue::rabbitmq(Version::V3_10, "classic"), true;
    on_kafka: CoreWcfQueue::kafka(new_name()), true;
    on_sqs_standard: CoreWcfQueue::sqs(""), false;
    on_sqs_fifo: CoreWcfQueue::sqs(".fifo"), false;
}
