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
    /// Cases wait for the broker to take back what a dead worker held. If that takes a lease or a
    /// session timeout, set a short one here.
    async fn queue(&self, name: &str) -> String;

    /// The address of that queue's own dead letters. The suite receives from it and sends to it.
    fn dead_letters(&self, name: &str) -> String;

    /// The address of a queue called `name` that does not exist, and that a producer will not
    /// create.
    fn missing_queue(&self, name: &str) -> String;

    /// The network behind this fixture's addresses, such as a proxy on loopback.
    ///
    /// An embedded queue has none. The suite then simulates outages between it and the core.
    fn network(&self) -> Option<&dyn Network>;
}

/// What lies between one [`Fixture`] and its broker. Other fixtures must not feel its faults.
#[async_trait]
pub trait Network: Send + Sync {
    /// Breaks every live connection.
    async fn cut(&self);

    /// Sets whether new connections succeed, as they do at first.
    async fn set_reachable(&self, reachable: bool);
}
