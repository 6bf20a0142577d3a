//! The contracts that most of these tests use.

use std::{
    fmt,
    sync::{Arc, Mutex},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use wirecall::{Context, Endpoint, Fault, Group, Host, Producer, Router, Running, Session};

use crate::shop::Journal;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Closed {
    pub(super) opens_at: u8,
}

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "closed until {}", self.opens_at)
    }
}

impl std::error::Error for Closed {}

#[wirecall::contract(version = "2.1")]
pub(super) trait Desk {
    async fn echo(&self, text: String) -> Result<String, Fault>;
    async fn repeat(&self, times: usize) -> Result<String, Fault>;
    /// Writes `start NAME`, and `end NAME` or `drop NAME`.
    async fn work(&self, name: String, millis: u64) -> Result<(), Fault>;
    #[one_way]
    async fn leave_work(&self, name: String, millis: u64) -> Result<(), Fault>;
    #[two_way(fault = Closed)]
    async fn fail(&self, how: String) -> Result<(), Fault>;
    async fn describe(&self, cx: &Context) -> Result<String, Fault>;
    /// Asks the caller back, which asks us, and so on.
    async fn bounce(&self, cx: &Context, times: u32) -> Result<u32, Fault>;
    async fn subscribe(&self, cx: &Context) -> Result<u64, Fault>;
}

#[wirecall::contract]
pub(super) trait Visitor {
    #[one_way]
    async fn hear(&self, cx: &Context, text: String) -> Result<(), Fault>;
    #[two_way(fault = Closed)]
    async fn bounce(&self, cx: &Context, times: u32) -> Result<u32, Fault>;
}

#[derive(Clone, Default)]
pub(super) struct Clerk {
    pub(super) journal: Journal,
    pub(super) subscribers: Group,
    pub(super) last_context: Arc<Mutex<Option<Context>>>,
}

struct Working<'a>(&'a Journal, &'a str, &'static str);

impl Drop for Working<'_> {
    fn drop(&mut self) {
        self.0.write(format!("{} {}", self.2, self.1));
    }
}

fn session(cx: &Context) -> &Session {
    cx.session().unwrap()
}

impl Desk for Clerk {
    async fn echo(&self, text: String) -> Result<String, Fault> {
        Ok(text)
    }

    async fn repeat(&self, times: usize) -> Result<String, Fault> {
        self.journal.write("repeat");
        Ok("x".repeat(times))
    }

    async fn work(&self, name: String, millis: u64) -> Result<(), Fault> {
        self.journal.write(format!("start {name}"));
        let mut working = Working(&self.journal, &name, "drop");
        sleep(Duration::from_millis(millis)).await;
        working.2 = "end";
        Ok(())
    }

    async fn leave_work(&self, name: String, millis: u64) -> Result<(), Fault> {
        self.work(name, millis).await
    }

    async fn fail(&self, how: String) -> Result<(), Fault> {
        match &*how {
            "declared" => Err(Closed { opens_at: 9 }.into()),
            "visible" => Err(Fault::visible("take a number")),
            "panic" => panic!("the s3cret is out"),
            _ => Err(std::io::Error::other("the s3cret is out").into()),
        }
    }

    async fn describe(&self, cx: &Context) -> Result<String, Fault> {
        *self.last_context.lock().unwrap() = Some(cx.clone());
        Ok(format!("{:?} {:?} {:?}", cx.key(), cx.header("tenant"), cx.get::<u8>()))
    }

    async fn bounce(&self, cx: &Context, times: u32) -> Result<u32, Fault> {
        let visitor: VisitorClient = session(cx).client();
        Ok(if times == 0 { 0 } else { visitor.bounce(times - 1).await? + 1 })
    }

    async fn subscribe(&self, cx: &Context) -> Result<u64, Fault> {
        self.subscribers.add(session(cx));
        Ok(session(cx).id())
    }
}

impl Visitor for Journal {
    async fn hear(&self, _: &Context, text: String) -> Result<(), Fault> {
        self.write(text);
        Ok(())
    }

    async fn bounce(&self, cx: &Context, times: u32) -> Result<u32, Fault> {
        let desk: DeskClient = session(cx).client();
        match times {
            0 => Ok(0),
            99 => Err(Closed { opens_at: 7 }.into()),
            _ => Ok(desk.bounce(times - 1).await? + 1),
        }
    }
}

/// A host with one [`Clerk`].
pub(super) struct Office {
    pub(super) host: Running,
    pub(super) clerk: Clerk,
}

pub(super) async fn start(endpoint: Endpoint, service: impl Into<Router>) -> Running {
    Host::new().serve(endpoint, service).start().await.unwrap()
}

impl Office {
    pub(super) async fn at(address: impl AsRef<str>) -> Self {
        Self::with(Endpoint::new(address)).await
    }

    pub(super) async fn with(endpoint: Endpoint) -> Self {
        let clerk = Clerk::default();
        Self { host: start(endpoint, DeskService::new(clerk.clone())).await, clerk }
    }

    pub(super) fn address(&self) -> String {
        self.host.status().remove(0).address
    }

    pub(super) fn sessions(&self) -> usize {
        self.host.status()[0].sessions
    }

    pub(super) fn lines(&self) -> Vec<String> {
        self.clerk.journal.lines()
    }

    pub(super) async fn until_line(&self, line: &str) {
        super::until(line, || self.lines().iter().any(|it| it == line)).await;
    }

    /// That of the last `describe`.
    pub(super) fn context(&self) -> Context {
        self.clerk.last_context.lock().unwrap().clone().unwrap()
    }

    pub(super) async fn client(&self) -> DeskClient {
        DeskClient::connect(self.address()).await.unwrap()
    }
}

/// A client that writes what it hears in the journal.
pub(super) async fn visit(address: impl AsRef<str>) -> (DeskClient, Journal) {
    let heard = Journal::default();
    let producer = Producer::builder(address).serve(VisitorService::new(heard.clone()));
    (producer.connect().await.unwrap().into(), heard)
}
