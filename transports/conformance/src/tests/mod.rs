//! The suite on the embedded transports.

mod memory;
mod sqlite;
