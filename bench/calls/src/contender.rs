//! What each contender does.

use anyhow::Result;

/// One small call: a number and a name go out, and both come back, changed.
pub trait Contender: Clone + Send + Sync + 'static {
    /// Prints its port on loopback, and serves for ever.
    fn serve() -> impl Future<Output = Result<()>>;

    /// Opens one connection, which its clones share.
    fn connect(port: u16) -> impl Future<Output = Result<Self>>;

    fn greet(
        &mut self,
        number: u64,
        name: String,
    ) -> impl Future<Output = Result<(u64, String)>> + Send;
}

/// What every service answers.
pub fn greeting(number: u64, name: &str) -> (u64, String) {
    (number + 1, format!("Hello, {name}"))
}
