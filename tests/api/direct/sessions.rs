//! Instances, and the operations that start and end a session.

use std::sync::atomic::{AtomicU32, Ordering};

use tokio::time::sleep;
use wirecall::{ConnectionState, Context, Endpoint, ErrorKind, Fault, Host, Session};

use super::{assert_fails, demo::start, memory_network::MemoryNetwork, seconds, until};
use crate::shop::CallLog;

#[wirecall::contract]
trait Cart {
    #[two_way(starts_session)]
    async fn open(&self, password: String) -> Result<(), Fault>;
    #[one_way]
    async fn add(&self, count: u32) -> Result<(), Fault>;
    async fn count(&self) -> Result<u32, Fault>;
    #[two_way(ends_session)]
    async fn check_out(&self) -> Result<u32, Fault>;
}

struct Basket {
    items: AtomicU32,
    call_log: CallLog,
    /// The instance must be dropped although it holds its own session.
    _session: Option<Session>,
}

fn baskets(call_log: &CallLog) -> impl Fn(&Context) -> Basket + use<> {
    let call_log = call_log.clone();
    move |cx| Basket {
        items: 0.into(),
        call_log: call_log.clone(),
        _session: cx.session().cloned(),
    }
}

impl Cart for Basket {
    async fn open(&self, password: String) -> Result<(), Fault> {
        sleep(seconds(1)).await;
        if password == "right" { Ok(()) } else { Err(Fault::visible("wrong password")) }
    }

    async fn add(&self, count: u32) -> Result<(), Fault> {
        sleep(seconds(1)).await;
        self.items.fetch_add(count, Ordering::Relaxed);
        Ok(())
    }

    async fn count(&self) -> Result<u32, Fault> {
        Ok(self.items.load(Ordering::Relaxed))
    }

    async fn check_out(&self) -> Result<u32, Fault> {
        self.count().await
    }
}

impl Drop for Basket {
    fn drop(&mut self) {
        self.call_log.write(format!("dropped with {}", self.items.get_mut()));
    }
}

#[tokio::test(start_paused = true)]
async fn instances_are_shared_or_kept_for_a_session_or_made_for_a_call() {
    let make = || baskets(&CallLog::default());
    let shared = CartService::new(make()(&Context::new(Default::default())));
    let per_session = CartService::per_session(make());
    for (service, counts) in
        [(shared, [2, 5]), (per_session, [2, 3]), (CartService::per_call(make()), [0, 0])]
    {
        let address = MemoryNetwork::new().address("");
        let _host = start(Endpoint::new(&address), service).await;
        for (added, expected) in [2, 3].into_iter().zip(counts) {
            let cart = CartClient::connect(&address).await.unwrap();
            cart.open("right".into()).await.unwrap();
            cart.add(added).await.unwrap();
            assert_eq!(cart.check_out().await.unwrap(), expected);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_runs_before_the_start_has_succeeded_or_after_the_end() {
    let (address, call_log) = (MemoryNetwork::new().address(""), CallLog::default());
    let _host = start(Endpoint::new(&address), CartService::per_session(baskets(&call_log))).await;
    let cart = CartClient::connect(&address).await.unwrap();

    assert_fails(cart.count().await, ErrorKind::Refused, "no call has started the session");
    let (opened, counted) = tokio::join!(biased; cart.open("wrong".into()), cart.count());
    assert_fails(opened, ErrorKind::Fault, "wrong password");
    assert_fails(counted, ErrorKind::Refused, "no call has started the session");
    let all = tokio::try_join!(biased; cart.open("right".into()), cart.add(4), cart.check_out());
    assert_eq!(all.unwrap().2, 4);

    until("the instance has gone", || call_log.lines() == ["dropped with 4"]).await;
    assert_eq!(cart.as_ref().state(), ConnectionState::Idle);
    assert_fails(cart.count().await, ErrorKind::Refused, "no call has started the session");
    cart.open("right".into()).await.unwrap();
    assert_eq!(cart.count().await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_host_drops_its_sessions_instances() {
    let (address, call_log) = (MemoryNetwork::new().address(""), CallLog::default());
    let host = start(Endpoint::new(&address), CartService::per_session(baskets(&call_log))).await;
    let cart = CartClient::connect(&address).await.unwrap();
    cart.open("right".into()).await.unwrap();
    drop(host);
    until("the instance has gone", || call_log.lines() == ["dropped with 0"]).await;
}

#[tokio::test]
async fn a_queue_refuses_what_needs_a_session() {
    let make = || baskets(&CallLog::default());
    let serve = |it| Host::new().serve(Endpoint::new("net.memory://carts"), it).start();
    assert_fails(serve(CartService::per_session(make())).await, ErrorKind::Config, "per_session");
    assert_fails(serve(CartService::per_call(make())).await, ErrorKind::Config, "starts_session");
}
