//! A transport that stands in front of another, and fails on demand.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::SetOnce, time::Instant};
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{
        self, Address, Admin, Capabilities, Delivery, Extent, Intent, Mark, Receipt, Receiver,
        Room, Sender, Settlement, Transport, async_trait,
    },
};

use crate::Network;

/// The controls of every address that was made by [`wrap`](Self::wrap).
#[derive(Clone, Default)]
pub(crate) struct Faults(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Shared by all live connections, and set to cut them.
    severed: Arc<SetOnce<()>>,
    unreachable: bool,
    refuses_sends: bool,
    refusals: Vec<Instant>,
}

impl Faults {
    /// Another address for the queue at `address`, which has these faults.
    pub(crate) fn wrap(&self, address: &str) -> String {
        static WRAPPED: AtomicU64 = AtomicU64::new(0);
        let scheme = format!("net.faulty-{}", WRAPPED.fetch_add(1, Ordering::Relaxed)).leak();
        let address = address.parse().expect("the address is malformed");
        let inner = transport::find(&address).expect("the transport is not registered");
        transport::register(Faulty { schemes: [scheme], inner, address, faults: self.clone() });
        format!("{scheme}:queue")
    }

    pub(crate) fn refuse_sends(&self, refuse: bool) {
        self.0.lock().refuses_sends = refuse;
    }

    /// When each send or connection was refused.
    pub(crate) fn refusals(&self) -> Vec<Instant> {
        self.0.lock().refusals.clone()
    }

    async fn connect<T>(&self, inner: impl Future<Output = Result<T>>) -> Result<Link<T>> {
        self.refuse_if(|state| state.unreachable, ErrorKind::Connection)?;
        let severed = Arc::clone(&self.0.lock().severed);
        Ok(Link { inner: inner.await?, severed, faults: self.clone() })
    }

    fn refuse_if(&self, refuses: fn(&State) -> bool, kind: ErrorKind) -> Result<()> {
        let mut state = self.0.lock();
        if refuses(&state) {
            state.refusals.push(Instant::now());
            return Err(Error::new(kind, "refused by the suite"));
        }
        Ok(())
    }
}

#[async_trait]
impl Network for Faults {
    async fn cut(&self) {
        _ = std::mem::take(&mut self.0.lock().severed).set(());
    }

    async fn set_reachable(&self, reachable: bool) {
        self.0.lock().unreachable = !reachable;
    }
}

struct Faulty {
    schemes: [&'static str; 1],
    inner: Arc<dyn Transport>,
    address: Address,
    faults: Faults,
}

#[async_trait]
impl Transport for Faulty {
    fn schemes(&self) -> &[&str] {
        &self.schemes
    }

    fn capabilities(&self, _: &Address) -> Result<Capabilities> {
        self.inner.capabilities(&self.address)
    }

    async fn sender(&self, _: &Address) -> Result<Box<dyn Sender>> {
        Ok(Box::new(self.faults.connect(self.inner.sender(&self.address)).await?))
    }

    async fn receiver(&self, _: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        Ok(Box::new(self.faults.connect(self.inner.receiver(&self.address, intent)).await?))
    }

    async fn provision(&self, _: &Address, extent: Extent) -> Result<()> {
        self.faults.connect(self.inner.provision(&self.address, extent)).await.map(drop)
    }

    async fn admin(&self, _: &Address) -> Result<Box<dyn Admin>> {
        Ok(self.faults.connect(self.inner.admin(&self.address)).await?.inner)
    }
}

/// A sender or a receiver that can be cut off.
struct Link<T> {
    inner: T,
    severed: Arc<SetOnce<()>>,
    faults: Faults,
}

impl<T> Link<T> {
    async fn unless_cut<U>(&self, call: impl Future<Output = Result<U>>) -> Result<U> {
        tokio::select! {
            biased;
            _ = self.severed.wait() => Err(Error::new(ErrorKind::Connection, "cut by the suite")),
            result = call => result,
        }
    }
}

#[async_trait]
impl Sender for Link<Box<dyn Sender>> {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        self.faults.refuse_if(|state| state.refuses_sends, ErrorKind::Refused)?;
        self.unless_cut(self.inner.send(message, delay)).await
    }

    fn is_closed(&self) -> bool {
        self.severed.initialized() || self.inner.is_closed()
    }
}

#[async_trait]
impl Receiver for Link<Box<dyn Receiver>> {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        self.unless_cut(self.inner.receive(room)).await
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        self.unless_cut(self.inner.recalled()).await
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let results = self.unless_cut(async { Ok(self.inner.settle(batch).await) }).await;
        results.unwrap_or_else(|error| vec![Err(error); batch.len()])
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        self.unless_cut(self.inner.mark(marks)).await
    }

    fn stop_intake(&self) {
        self.inner.stop_intake();
    }

    async fn close(&self) -> Result<()> {
        self.unless_cut(self.inner.close()).await
    }
}
