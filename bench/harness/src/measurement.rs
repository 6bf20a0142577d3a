//! The result of one run, and the clocks and memory counters that it is read from.

use std::{fs, time::Instant};

use anyhow::{Context, Result};
use nix::sys::{
    resource::{UsageWho, getrusage},
    time::TimeValLike,
};
use serde::{Deserialize, Serialize};

/// What one run measured.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Measurement {
    pub per_second: f64,
    /// The whole process's user and system time for each message.
    pub cpu_us: f64,
    /// The process's peak resident memory.
    pub peak_mib: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
}

/// A reading of the wall clock and of the process's CPU time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockReading {
    wall: Instant,
    cpu_us: i64,
}

impl ClockReading {
    pub(crate) fn now() -> Self {
        let usage = getrusage(UsageWho::RUSAGE_SELF).expect("the arguments are valid");
        let cpu_us = (usage.user_time() + usage.system_time()).num_microseconds();
        Self { wall: Instant::now(), cpu_us }
    }
}

impl Measurement {
    pub(crate) fn between(start: ClockReading, end: ClockReading, messages: u32) -> Result<Self> {
        Ok(Self {
            per_second: f64::from(messages) / (end.wall - start.wall).as_secs_f64(),
            cpu_us: (end.cpu_us - start.cpu_us) as f64 / f64::from(messages),
            peak_mib: peak_kib().context("cannot read the peak memory")? / 1024.0,
            ..Self::default()
        })
    }
}

/// Reads the peak from `/proc`, because the peak that `getrusage` reports starts at that of the
/// parent process.
fn peak_kib() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    line.split_whitespace().next()?.parse().ok()
}
