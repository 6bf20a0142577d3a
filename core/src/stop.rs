use tokio_util::sync::CancellationToken;

/// The two stages of a shutdown.
#[derive(Clone, Debug, Default)]
pub struct Stop {
    /// Stops taking work, and begins the drain.
    pub intake: CancellationToken,
    /// Brings the drain deadline forward to now.
    pub handlers: CancellationToken,
}
