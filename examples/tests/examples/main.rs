//! Runs the examples as a reader of the manual would.

#![cfg(feature = "sqlite")]

#[cfg(feature = "stream")]
mod direct;
mod orders;
