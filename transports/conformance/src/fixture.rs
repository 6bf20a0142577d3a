//! The traits through which the suite reaches a transport and its network.

use wirecall_core::transport::async_trait;

/// How the suite reaches one transport. Each case has a fixture of its own, and drops it last.
///
/// Every `name` is new, and has at most 32 lower-case letters, digits and hyphens. The suite does
/// not delete its queues, so point it at a broker that is thrown away.
#[async_trait]
pub trait Fixture: Send + Sync + 'static {
    /// Passes the transport to [`register`](wirecall_core::transport::register).
    fn register(&self);

    /// The address of a queue called `name`, which the suite then provisions.
    ///
    /// Cases wait for the broker to requeue a dead worker's messages. If that takes a lease or a
    /// session timeout, set a short one in this address.
    async fn queue(&self, name: &str) -> String;

    /// The address of that queue's own dead letters. The suite receives from it and sends to it.
    fn dead_letters(&self, name: &str) -> String;

    /// The address of a queue called `name` that does not exist, and that a producer will not
    /// create.
    fn missing_queue(&self, name: &str) -> String;

    /// The network behind this fixture's addresses, such as a proxy on loopback.
    ///
    /// Return `None` for an embedded queue. The suite then simulates outages between the transport
    /// and the core.
    fn network(&self) -> Option<&dyn Network>;
}

/// The network between one [`Fixture`] and its broker. Its outages must not affect other fixtures.
#[async_trait]
pub trait Network: Send + Sync {
    /// Breaks every live connection.
    async fn cut(&self);

    /// Sets whether new connections succeed. They must succeed until this is first called.
    async fn set_reachable(&self, reachable: bool);
}
