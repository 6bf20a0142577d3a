//! Blocked keys: messages that fail and then wait for the whole run, beside those that are measured.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::{Handler, Load, Order, Sender};

/// How long a blocked key's first message waits for its retry. No run lasts this long.
pub const BLOCKED_WAIT: Duration = Duration::from_secs(3600);

/// The blocked keys of a load. Their messages do not count towards its size or its rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Blocked {
    /// `keys` keys have `length` messages each, which an earlier worker has parked.
    Parked { keys: u32, length: u32 },
    /// One message in `one_in` belongs to a single key, which the measured worker must park.
    Interleaved { one_in: u32 },
}

impl Blocked {
    /// How many keys are blocked at the end of a run.
    pub fn keys(self) -> u32 {
        match self {
            Self::Parked { keys, .. } => keys,
            Self::Interleaved { .. } => 1,
        }
    }

    /// Whether a blocked message is sent after the measured message `seq`.
    pub(crate) fn follows(self, seq: u32) -> bool {
        matches!(self, Self::Interleaved { one_in } if seq.is_multiple_of(one_in - 1))
    }
}

/// Stops the consumer once it has parked every message that was sent so far, and each of `keys`
/// keys has failed.
pub(crate) async fn stop_when_parked(
    sender: &impl Sender,
    handler: &Handler,
    load: Load,
    keys: u32,
) -> Result<()> {
    // The probe is behind the blocked messages, so it runs only after they are out of its way.
    sender.send(Order::new(Order::PROBE, load), None).await?;
    handler.probe_received.wait().await;
    while handler.blocked_runs() < keys {
        sleep(Duration::from_millis(10)).await;
    }
    handler.stop();
    Ok(())
}
