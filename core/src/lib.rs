//! The core.

mod dead_letter;
mod error;
mod fault;
mod message;
pub mod transport;

pub use bytes::Bytes;
pub use dead_letter::{DeadLetter, Reason};
pub use error::{BoxError, Error, ErrorKind, Result};
pub use fault::Fault;
pub use message::Message;

/// Property tests take the same inputs on every run, unless `PROPTEST_RNG_SEED` names others.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let mut config = Config { cases, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}
