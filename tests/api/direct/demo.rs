//! The `Demo` contract that most tests of direct calls use, its callback contract, and a server for it.

use std::{
    fmt,
    sync::{Arc, Mutex},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use wirecall::{Context, Endpoint, Fault, Group, Host, Producer, Router, Running, Session};

use crate::shop::CallLog;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct DeclaredFault {
    pub(super) code: u8,
}

impl fmt::Display for DeclaredFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "declared fault {}", self.code)
    }
}

impl std::error::Error for DeclaredFault {}

#[wirecall::contract(version = "2.1")]
pub(super) trait Demo {
    async fn echo(&self, text: String) -> Result<String, Fault>;
    async fn repeat(&self, times: usize) -> Result<String, Fault>;
    /// Logs `start NAME` and sleeps. It then logs `end NAME`, or `drop NAME` if it is cancelled.
    async fn work(&self, name: String, millis: u64) -> Result<(), Fault>;
    #[one_way]
    async fn work_one_way(&self, name: String, millis: u64) -> Result<(), Fault>;
    #[two_way(fault = DeclaredFault)]
    async fn fail(&self, how: String) -> Result<(), Fault>;
    async fn describe(&self, cx: &Context) -> Result<String, Fault>;
    /// Calls the client back, which calls the service again, until `times` calls have been made.
    async fn call_back(&self, cx: &Context, times: u32) -> Result<u32, Fault>;
    async fn subscribe(&self, cx: &Context) -> Result<u64, Fault>;
}

#[wirecall::contract]
pub(super) trait Callback {
    #[one_way]
    async fn notify(&self, cx: &Context, text: String) -> Result<(), Fault>;
    #[two_way(fault = DeclaredFault)]
    async fn call_back(&self, cx: &Context, times: u32) -> Result<u32, Fault>;
}

#[derive(Clone, Default)]
pub(super) struct DemoHandler {
    pub(super) call_log: CallLog,
    pub(super) subscribers: Group,
    pub(super) last_context: Arc<Mutex<Option<Context>>>,
}

/// Logs its third field and then its second when it is dropped, as in `drop NAME`.
struct LogOnDrop<'a>(&'a CallLog, &'a str, &'static str);

impl Drop for LogOnDrop<'_> {
    fn drop(&mut self) {
        self.0.write(format!("{} {}", self.2, self.1));
    }
}

fn session(cx: &Context) -> &Session {
    cx.session().unwrap()
}

impl Demo for DemoHandler {
    async fn echo(&self, text: String) -> Result<String, Fault> {
        Ok(text)
    }

    async fn repeat(&self, times: usize) -> Result<String, Fault> {
        self.call_log.write("repeat");
        Ok("x".repeat(times))
    }

    async fn work(&self, name: String, millis: u64) -> Result<(), Fault> {
        self.call_log.write(format!("start {name}"));
        let mut log_on_drop = LogOnDrop(&self.call_log, &name, "drop");
        sleep(Duration::from_millis(millis)).await;
        log_on_drop.2 = "end";
        Ok(())
    }

    async fn work_one_way(&self, name: String, millis: u64) -> Result<(), Fault> {
        self.work(name, millis).await
    }

    async fn fail(&self, how: String) -> Result<(), Fault> {
        match &*how {
            "declared" => Err(DeclaredFault { code: 9 }.into()),
            "visible" => Err(Fault::visible("a visible fault")),
            "panic" => panic!("the s3cret is out"),
            _ => Err(std::io::Error::other("the s3cret is out").into()),
        }
    }

    async fn describe(&self, cx: &Context) -> Result<String, Fault> {
        *self.last_context.lock().unwrap() = Some(cx.clone());
        Ok(format!("{:?} {:?} {:?}", cx.key(), cx.header("tenant"), cx.get::<u8>()))
    }

    async fn call_back(&self, cx: &Context, times: u32) -> Result<u32, Fault> {
        let callback: CallbackClient = session(cx).client();
        Ok(if times == 0 { 0 } else { callback.call_back(times - 1).await? + 1 })
    }

    async fn subscribe(&self, cx: &Context) -> Result<u64, Fault> {
        self.subscribers.add(session(cx));
        Ok(session(cx).id())
    }
}

impl Callback for CallLog {
    async fn notify(&self, _: &Context, text: String) -> Result<(), Fault> {
        self.write(text);
        Ok(())
    }

    async fn call_back(&self, cx: &Context, times: u32) -> Result<u32, Fault> {
        let client: DemoClient = session(cx).client();
        match times {
            0 => Ok(0),
            99 => Err(DeclaredFault { code: 7 }.into()),
            _ => Ok(client.call_back(times - 1).await? + 1),
        }
    }
}

/// A running host that serves [`Demo`] on one endpoint.
pub(super) struct TestServer {
    pub(super) host: Running,
    pub(super) handler: DemoHandler,
}

pub(super) async fn start(endpoint: Endpoint, service: impl Into<Router>) -> Running {
    Host::new().serve(endpoint, service).start().await.unwrap()
}

impl TestServer {
    pub(super) async fn at(address: impl AsRef<str>) -> Self {
        Self::with(Endpoint::new(address)).await
    }

    pub(super) async fn with(endpoint: Endpoint) -> Self {
        let handler = DemoHandler::default();
        Self { host: start(endpoint, DemoService::new(handler.clone())).await, handler }
    }

    pub(super) fn address(&self) -> String {
        self.host.status().remove(0).address
    }

    pub(super) fn sessions(&self) -> usize {
        self.host.status()[0].sessions
    }

    pub(super) fn lines(&self) -> Vec<String> {
        self.handler.call_log.lines()
    }

    pub(super) async fn wait_for_line(&self, line: &str) {
        super::until(line, || self.lines().iter().any(|it| it == line)).await;
    }

    /// The context of the last call of `describe`.
    pub(super) fn context(&self) -> Context {
        self.handler.last_context.lock().unwrap().clone().unwrap()
    }

    pub(super) async fn client(&self) -> DemoClient {
        DemoClient::connect(self.address()).await.unwrap()
    }
}

/// Connects a client that serves [`Callback`]. Returns it, and the log of its notifications.
pub(super) async fn connect_with_callbacks(address: impl AsRef<str>) -> (DemoClient, CallLog) {
    let notifications = CallLog::default();
    let producer = Producer::builder(address).serve(CallbackService::new(notifications.clone()));
    (producer.connect().await.unwrap().into(), notifications)
}
