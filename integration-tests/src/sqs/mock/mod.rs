//! A proxy in front of the emulator that enforces AWS's limits, and injects the faults that a test
//! asks for.

mod fault;
mod limits;
mod request;
mod server;

use std::sync::Arc;
use std::{fmt, mem, thread};

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

pub use self::fault::SqsFault;
pub use self::request::SqsRequest;
use self::server::{MockState, Server};
use super::Sqs;
use crate::ports::Port;

/// An SQS endpoint on 127.0.0.1 that records each request, and passes it on to the emulator.
///
/// It refuses what AWS refuses and the emulator would take, and then panics when it is dropped, so
/// a client cannot break a limit unnoticed. It runs on the runtime that started it.
pub struct SqsMock {
    port: Port,
    state: Arc<Mutex<MockState>>,
    acceptor: AbortHandle,
}

impl SqsMock {
    /// Starts on a new port, with no faults.
    pub async fn start(emulator: &Sqs) -> Self {
        let port = Port::reserve();
        let listener = TcpListener::bind(port.address()).await.expect("the port is reserved");
        let state = Arc::default();
        let server = Server::new(emulator.port(), Arc::clone(&state));
        Self { port, state, acceptor: tokio::spawn(server.accept(listener)).abort_handle() }
    }

    /// The port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// The address of a queue through the mock. Append further options after an `&`.
    pub fn address(&self, queue: &str) -> String {
        super::address(self.port(), queue)
    }

    /// Adds a rule that chooses the fault for each request for which no earlier rule returns one.
    pub fn add_rule(&self, rule: impl FnMut(&SqsRequest) -> Option<SqsFault> + Send + 'static) {
        self.state.lock().rules.push(Box::new(rule));
    }

    /// Applies `fault` to the next `count` requests for `action`.
    pub fn inject(&self, mut count: usize, action: &'static str, fault: SqsFault) {
        self.add_rule(move |request| {
            (request.action == action && count > 0).then(|| {
                count -= 1;
                fault.clone()
            })
        });
    }

    /// Applies `fault` to every request for `action`.
    pub fn inject_always(&self, action: &'static str, fault: SqsFault) {
        self.inject(usize::MAX, action, fault);
    }

    /// Removes every rule. A request that already has a fault keeps it.
    pub fn clear_faults(&self) {
        self.state.lock().rules.clear();
    }

    /// Every request so far, in the order of arrival.
    pub fn requests(&self) -> Vec<Arc<SqsRequest>> {
        self.state.lock().requests.clone()
    }

    /// The [requests](Self::requests) for `action`.
    pub fn requests_for(&self, action: &str) -> Vec<Arc<SqsRequest>> {
        self.requests().into_iter().filter(|request| request.action == action).collect()
    }

    /// How many receives have a client waiting for their response.
    pub fn open_polls(&self) -> usize {
        self.state.lock().open_polls()
    }

    /// The most receives that were ever open at once.
    pub fn max_open_polls(&self) -> usize {
        self.requests().iter().map(|request| request.open_polls).max().unwrap_or(0)
    }

    /// Takes the list of broken limits, for a test that breaks them on purpose.
    pub fn take_violations(&self) -> Vec<String> {
        mem::take(&mut self.state.lock().violations)
    }
}

impl Drop for SqsMock {
    fn drop(&mut self) {
        self.acceptor.abort();
        let violations = self.take_violations();
        if !violations.is_empty() {
            eprintln!("AWS would have refused: {violations:#?}");
            assert!(thread::panicking(), "a request broke a limit of SQS");
        }
    }
}

impl fmt::Debug for SqsMock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqsMock").field("port", &self.port()).finish_non_exhaustive()
    }
}
