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
pub struct Score {
    pub per_second: f64,
    /// The whole process's user and system time for each message.
    pub cpu_us: f64,
    /// Its peak resident size.
    pub peak_mib: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
}

/// A reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    wall: Instant,
    cpu_us: i64,
}

impl Moment {
    pub(crate) fn now() -> Self {
        let usage = getrusage(UsageWho::RUSAGE_SELF).expect("the arguments are valid");
        let cpu_us = (usage.user_time() + usage.system_time()).num_microseconds();
        Self { wall: Instant::now(), cpu_us }
    }
}

impl Score {
    pub(crate) fn between(start: Moment, end: Moment, messages: u32) -> Result<Self> {
        Ok(Self {
            per_second: f64::from(messages) / (end.wall - start.wall).as_secs_f64(),
            cpu_us: (end.cpu_us - start.cpu_us) as f64 / f64::from(messages),
            peak_mib: peak_kib().context("cannot read the peak memory")? / 1024.0,
            ..Self::default()
        })
    }
}

/// `getrusage` has a peak too, but it starts from that of the parent process.
fn peak_kib() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    line.split_whitespace().next()?.parse().ok()
}
