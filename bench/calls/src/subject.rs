//! The interface that each RPC framework implements for the benchmark.

use anyhow::Result;

/// A framework's client and server for one small call, which sends a number and a name and gets
/// both back changed.
pub trait Subject: Clone + Send + Sync + 'static {
    /// Listens on a loopback port, prints the port's number, and serves until the process is
    /// killed.
    fn serve() -> impl Future<Output = Result<()>>;

    /// Opens one connection. Clones of the returned client share it.
    fn connect(port: u16) -> impl Future<Output = Result<Self>>;

    fn greet(
        &mut self,
        number: u64,
        name: String,
    ) -> impl Future<Output = Result<(u64, String)>> + Send;
}

/// The reply that every subject's service returns.
pub fn greeting(number: u64, name: &str) -> (u64, String) {
    (number + 1, format!("Hello, {name}"))
}
