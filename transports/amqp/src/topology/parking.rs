//! The queues that hold the messages and the state of blocked keys.

use lapin::types::AMQPValue;

use crate::address::Settings;

/// One of the queues that parking uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ParkingQueue {}

impl ParkingQueue {
    /// The queues that `wirecall provision` creates.
    pub(crate) fn all(_: &Settings) -> Vec<Self> {
        Vec::new()
    }

    pub(crate) fn name(self, _: &Settings) -> String {
        match self {}
    }

    pub(crate) fn arguments(self, _: &Settings) -> Vec<(&'static str, AMQPValue)> {
        match self {}
    }
}
