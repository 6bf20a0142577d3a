//! Brokers in containers.
//!
//! `testcontainers` creates and starts each one. The rest goes through the `docker` command, since
//! it has to work where no async runtime does: in a `Drop`, and after the test process has died.

mod container;
mod image;

pub(crate) use container::{Container, RunningContainer, path_in_container};
pub(crate) use image::Image;
