//! Proxies that a Kafka client cannot bypass.
//!
//! A client uses its bootstrap address only to ask where the brokers are, so it would bypass an
//! ordinary proxy at once. But the advertised address depends on the listener that is asked. So
//! each proxy here has its own listener, which advertises the proxy's port. For an external broker,
//! an [`AddressRewriter`] has the same effect.

use std::collections::VecDeque;
use std::ops::Deref;
use std::sync::LazyLock;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::listeners::Listener;
use super::rewriter::AddressRewriter;
use crate::Proxy;
use crate::ports::Port;

const SIZE: usize = 8;

/// A shared node's proxies outlive every test's runtime. They must also go on forwarding while a
/// test's own thread is blocked in its Kafka client.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build();
    runtime.expect("cannot start the proxies' runtime")
});

#[derive(Debug)]
pub(super) struct ProxyPool {
    proxies: Vec<Proxy>,
    /// Indexes into `proxies`, longest idle first: the last borrower's clients may still be
    /// reconnecting.
    idle: Mutex<VecDeque<usize>>,
    /// Has a permit for each entry in `idle`.
    permits: Semaphore,
}

impl ProxyPool {
    /// Starts the proxies, and returns them with the listeners that the node must open for them.
    pub(super) async fn start() -> (Self, Vec<Listener>) {
        let (mut proxies, mut listeners) = (Vec::new(), Vec::new());
        for index in 0..SIZE {
            let listener = Listener::reserve(format!("PROXIED_{index}"), "PLAINTEXT");
            let proxy = idle_proxy(&listener.port).await;
            listeners.push(Listener { advertised_port: proxy.port(), ..listener });
            proxies.push(proxy);
        }
        (Self::of(proxies), listeners)
    }

    /// Starts the proxies of a node that is already running, on the port `broker`.
    pub(super) async fn for_external_broker(broker: u16) -> Self {
        let mut proxies = Vec::new();
        for _ in 0..SIZE {
            let port = Port::reserve();
            let proxy = idle_proxy(&port).await;
            let starting =
                RUNTIME.spawn(AddressRewriter { broker, proxy: proxy.port() }.start(port));
            starting.await.expect("cannot start an address rewriter");
            proxies.push(proxy);
        }
        Self::of(proxies)
    }

    fn of(proxies: Vec<Proxy>) -> Self {
        Self { proxies, idle: Mutex::new((0..SIZE).collect()), permits: Semaphore::new(SIZE) }
    }

    pub(super) async fn acquire(&self) -> KafkaProxy<'_> {
        let permit = self.permits.acquire().await.expect("the semaphore is never closed");
        let index = self.idle.lock().pop_front().expect("each permit stands for an idle proxy");
        self.proxies[index].refuse(false);
        KafkaProxy { pool: self, index, _permit: permit }
    }
}

async fn idle_proxy(target: &Port) -> Proxy {
    let proxy = RUNTIME.spawn(Proxy::start(target.number())).await.expect("cannot start a proxy");
    proxy.refuse(true);
    proxy
}

/// A [`Proxy`] borrowed from [`Kafka::proxy`](crate::Kafka::proxy). A client that bootstraps from
/// its port makes every connection through it.
///
/// It runs on a separate thread, so it forwards even while the test blocks. Dropping it closes
/// every connection, and returns the proxy to the pool.
#[derive(Debug)]
pub struct KafkaProxy<'a> {
    pool: &'a ProxyPool,
    index: usize,
    _permit: SemaphorePermit<'a>,
}

impl Deref for KafkaProxy<'_> {
    type Target = Proxy;

    fn deref(&self) -> &Proxy {
        &self.pool.proxies[self.index]
    }
}

impl Drop for KafkaProxy<'_> {
    fn drop(&mut self) {
        self.refuse(true);
        self.cut();
        self.black_hole(false);
        self.pool.idle.lock().push_back(self.index);
    }
}
