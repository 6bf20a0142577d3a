//! The RabbitMQ versions that the tests run on.

use std::fmt;

/// A release series of RabbitMQ. It displays as its number, such as `3.10`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Version {
    /// RabbitMQ 3.10, from Debian 12.
    V3_10,
    /// RabbitMQ 4.0, from Debian 13.
    V4_0,
}

impl Version {
    /// Every version, oldest first.
    pub const ALL: [Self; 2] = [Self::V3_10, Self::V4_0];

    pub(super) fn debian_suite(self) -> &'static str {
        match self {
            Self::V3_10 => "bookworm",
            Self::V4_0 => "trixie",
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V3_10 => "3.10",
            Self::V4_0 => "4.0",
        })
    }
}
