//! A record of what handlers ran, and ways to wait for it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use wirecall::{Context, Endpoint, Fault, Health, Host, Message, Producer, Running};

/// Only a hang should reach it: the brokers and all tests share the machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub(crate) cx: Context,
    pub(crate) at: Instant,
}

#[derive(Clone, Default)]
pub(crate) struct Runs(Arc<Mutex<Vec<Run>>>);

impl Runs {
    /// Starts a worker that notes each attempt here before `handler` takes it.
    pub(crate) async fn serve<F>(
        &self,
        endpoint: Endpoint,
        handler: impl Fn(Context) -> F + Send + Sync + 'static,
    ) -> Running
    where
        F: Future<Output = Result<(), Fault>> + Send + 'static,
    {
        let logs = tracing_subscriber::EnvFilter::from_default_env();
        _ = tracing_subscriber::fmt().with_env_filter(logs).with_test_writer().try_init();
        let runs = self.clone();
        let noting = wirecall::raw(move |cx| {
            runs.note(&cx);
            handler(cx)
        });
        Host::new().serve(endpoint, noting).start().await.unwrap()
    }

    pub(crate) fn note(&self, cx: &Context) {
        self.0.lock().push(Run { cx: cx.clone(), at: Instant::now() });
    }

    pub(crate) fn all(&self) -> Vec<Run> {
        self.0.lock().clone()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub(crate) fn ids(&self) -> Vec<String> {
        self.0.lock().iter().map(|run| run.cx.id().to_owned()).collect()
    }

    pub(crate) fn distinct_ids(&self) -> BTreeSet<String> {
        self.ids().into_iter().collect()
    }

    pub(crate) fn attempts(&self) -> Vec<u32> {
        self.0.lock().iter().map(|run| run.cx.attempt()).collect()
    }

    pub(crate) async fn reach(&self, count: usize) {
        eventually(&format!("{count} runs"), || self.len() >= count).await;
    }

    /// Checks that each key's numbered messages first ran in the order of their numbers.
    pub(crate) fn assert_in_key_order(&self) {
        let (mut seen, mut last) = (BTreeSet::new(), BTreeMap::new());
        for Run { cx, .. } in self.all() {
            let number: u64 = cx.id().parse().unwrap();
            if seen.insert(number) {
                let before = last.insert(cx.key().unwrap().to_owned(), number);
                assert!(before < Some(number), "{number} first ran after {before:?}");
            }
        }
    }
}

pub(crate) async fn succeed(_: Context) -> Result<(), Fault> {
    Ok(())
}

pub(crate) async fn fail(_: Context) -> Result<(), Fault> {
    Err(Fault::new("on purpose"))
}

pub(crate) async fn hang(_: Context) -> Result<(), Fault> {
    std::future::pending().await
}

pub(crate) async fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        sleep(Duration::from_millis(10)).await;
    }
}

pub(crate) async fn becomes(worker: &Running, health: Health) {
    eventually(&format!("{health:?}"), || worker.status()[0].health == health).await;
}

pub(crate) fn numbered(number: usize) -> Message {
    Message::new("{}").with_id(number.to_string())
}

/// Sends the messages at once, in order.
pub(crate) async fn send(address: &str, messages: impl IntoIterator<Item = Message>) {
    let producer = Producer::connect(address).await.unwrap();
    let sends = messages.into_iter().map(|message| producer.send(message).into_future());
    futures_util::future::try_join_all(sends).await.unwrap();
}

/// Holds handlers up until it is opened.
#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<tokio::sync::SetOnce<()>>);

impl Gate {
    pub(crate) fn open(&self) {
        _ = self.0.set(());
    }

    /// A handler that succeeds, and first waits here with the messages that `picks`.
    pub(crate) fn before(
        &self,
        picks: fn(&Context) -> bool,
    ) -> impl Fn(Context) -> BoxFuture<'static, Result<(), Fault>> + use<> {
        let gate = self.clone();
        move |cx| {
            let gate = gate.clone();
            Box::pin(async move {
                if picks(&cx) {
                    gate.0.wait().await;
                }
                Ok(())
            })
        }
    }
}
