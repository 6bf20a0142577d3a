//! A transport that wraps another, and cuts its connections or refuses its sends on demand.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::SetOnce, task::unconstrained, time::Instant};
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{
        self, Address, Admin, Capabilities, Delivery, Extent, Intent, Mark, Receipt, Receiver,
        ReceiverStatus, Room, Sender, Settlement, Transport, async_trait,
    },
};

use crate::Network;

/// Controls the faults of every address that its [`wrap`](Self::wrap) method has returned.
#[derive(Clone, Default)]
pub(crate) struct FaultInjector(Arc<Mutex<FaultState>>);

#[derive(Default)]
struct FaultState {
    /// All live connections share this signal, and setting it cuts them.
    cut_signal: Arc<SetOnce<()>>,
    unreachable: bool,
    refuses_sends: bool,
    refusals: Vec<Instant>,
}

impl FaultInjector {
    /// Returns a new address for the queue at `address`. Connections to the new address suffer the
    /// injected faults.
    pub(crate) fn wrap(&self, address: &str) -> String {
        static NEXT_SCHEME: AtomicU64 = AtomicU64::new(0);
        let scheme = format!("net.faulty-{}", NEXT_SCHEME.fetch_add(1, Ordering::Relaxed)).leak();
        let address = address.parse().expect("the address is malformed");
        let inner = transport::find(&address).expect("the transport is not registered");
        transport::register(FaultyTransport {
            schemes: [scheme],
            inner,
            address,
            faults: self.clone(),
        });
        format!("{scheme}:queue")
    }

    pub(crate) fn refuse_sends(&self, refuse: bool) {
        self.0.lock().refuses_sends = refuse;
    }

    /// The times at which a send or a connection was refused.
    pub(crate) fn refusals(&self) -> Vec<Instant> {
        self.0.lock().refusals.clone()
    }

    async fn connect<T>(
        &self,
        inner: impl Future<Output = Result<T>>,
    ) -> Result<FaultyConnection<T>> {
        self.refuse_if(|state| state.unreachable, ErrorKind::Connection)?;
        let cut_signal = Arc::clone(&self.0.lock().cut_signal);
        Ok(FaultyConnection { inner: inner.await?, cut_signal, faults: self.clone() })
    }

    fn refuse_if(&self, refuses: fn(&FaultState) -> bool, kind: ErrorKind) -> Result<()> {
        let mut state = self.0.lock();
        if refuses(&state) {
            state.refusals.push(Instant::now());
            return Err(Error::new(kind, "refused by the suite"));
        }
        Ok(())
    }
}

#[async_trait]
impl Network for FaultInjector {
    async fn cut(&self) {
        _ = std::mem::take(&mut self.0.lock().cut_signal).set(());
    }

    async fn set_reachable(&self, reachable: bool) {
        self.0.lock().unreachable = !reachable;
    }
}

struct FaultyTransport {
    schemes: [&'static str; 1],
    inner: Arc<dyn Transport>,
    address: Address,
    faults: FaultInjector,
}

#[async_trait]
impl Transport for FaultyTransport {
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

/// A sender or a receiver whose connection can be cut.
struct FaultyConnection<T> {
    inner: T,
    cut_signal: Arc<SetOnce<()>>,
    faults: FaultInjector,
}

impl<T> FaultyConnection<T> {
    async fn unless_cut<U>(&self, call: impl Future<Output = Result<U>>) -> Result<U> {
        tokio::select! {
            biased;
            _ = self.cut_signal.wait() => Err(Error::new(ErrorKind::Connection, "cut by the suite")),
            result = call => result,
        }
    }
}

#[async_trait]
impl Sender for FaultyConnection<Box<dyn Sender>> {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        self.faults.refuse_if(|state| state.refuses_sends, ErrorKind::Refused)?;
        // Once the task's budget is spent, `select!` polls nothing, and a later send could then be
        // polled first.
        unconstrained(self.unless_cut(self.inner.send(message, delay))).await
    }

    fn is_closed(&self) -> bool {
        self.cut_signal.initialized() || self.inner.is_closed()
    }
}

#[async_trait]
impl Receiver for FaultyConnection<Box<dyn Receiver>> {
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

    fn status(&self) -> Option<ReceiverStatus> {
        self.inner.status()
    }

    fn stop_intake(&self) {
        self.inner.stop_intake();
    }

    async fn close(&self) -> Result<()> {
        self.unless_cut(self.inner.close()).await
    }
}
