//! The suite on the embedded transports and on a model of a plainer broker, and tests of the core
//! that need a broker to misbehave.

mod memory;
mod paused;
mod plain;
mod sqlite;
