//! The real binary, on SQLite files in temporary folders.

mod crashes;
mod lines;
mod listener;
mod output;
mod process;
mod sandbox;
mod send;
mod shutdown;
mod usage;
mod work;
