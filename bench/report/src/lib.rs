//! The benchmark's cases and targets, and the tables and the chart of their results. This crate
//! does no I/O, and depends on no broker's client.

pub mod case;
pub mod cases;
pub mod chart;
pub mod markdown;
pub mod results;
pub mod subject;

mod target;
