//! The real binary, on SQLite files in temporary folders.

#[cfg(feature = "stream")]
mod call;
mod crashes;
mod dlq;
mod lines;
mod listener;
mod looking;
mod moving;
mod output;
mod process;
mod pty;
#[cfg(feature = "http")]
mod released;
mod sandbox;
mod send;
mod shutdown;
mod soap;
mod terminal;
#[cfg(feature = "otel")]
mod traces;
mod usage;
mod work;
