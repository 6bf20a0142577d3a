//! Makes a doctest of each Rust block in the manual. The blocks of the SQS page need the AWS SDK, and
//! are compiled by `wirecall-integration-tests`.

#[doc = include_str!("../docs/tutorial.md")]
mod tutorial {}

#[doc = include_str!("../docs/contracts.md")]
mod contracts {}

#[doc = include_str!("../docs/testing.md")]
mod testing {}

#[doc = include_str!("../docs/guarantees.md")]
mod guarantees {}

#[doc = include_str!("../docs/configuration.md")]
mod configuration {}

#[cfg(feature = "asyncapi")]
#[doc = include_str!("../docs/asyncapi.md")]
mod asyncapi {}

#[doc = include_str!("../README.md")]
mod readme {}

#[cfg(feature = "kafka")]
#[doc = include_str!("../docs/kafka.md")]
mod kafka {}

#[cfg(feature = "stream")]
#[doc = include_str!("../docs/direct-calls.md")]
mod direct_calls {}

#[cfg(feature = "http")]
#[doc = include_str!("../docs/http.md")]
mod http {}

#[doc = include_str!("../docs/operations.md")]
mod operations {}

#[doc = include_str!("../docs/control.md")]
mod control {}

#[doc = include_str!("../docs/telemetry.md")]
mod telemetry {}

#[cfg(feature = "wcf")]
#[doc = include_str!("../docs/wcf.md")]
mod wcf {}
