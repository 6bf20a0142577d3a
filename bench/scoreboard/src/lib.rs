//! What is compared, and how it came out. No I/O, and no broker's client.

pub mod case;
pub mod cases;
pub mod chart;
pub mod program;
pub mod report;
pub mod results;

mod target;
