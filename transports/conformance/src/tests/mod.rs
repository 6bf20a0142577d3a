//! Runs the suite on the embedded transports and on a minimal in-process broker. `paused_clock` has
//! the tests of the core that need a broker to misbehave.

mod large_backlog;
mod memory;
mod minimal_broker;
mod paused_clock;
mod sqlite;
