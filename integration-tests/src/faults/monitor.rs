//! What is known of a run while it goes on.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use super::audit::Audit;
use super::crew::VETERAN;
use super::ledger::{Reader, What};
use super::plan::{Disruption, Plan};
use super::report::{Memory, Recovery};

/// Follows the ledger, times the recoveries, and samples the veteran's memory.
#[derive(Debug)]
pub(super) struct Monitor {
    reader: Reader,
    pub(super) audit: Audit,
    /// By worker.
    pub(super) pids: HashMap<u32, u32>,
    /// When each worker last started a handler.
    pub(super) last_busy: HashMap<u32, Instant>,
    /// When a message was last accepted, or first handled or parked, or a fault ended.
    pub(super) last_progress: Instant,
    pub(super) memory: Memory,
    messages: u32,
    newest_started: Option<u32>,
    outages: Vec<Outage>,
}

#[derive(Debug)]
struct Outage {
    ended: Instant,
    /// The first id that was sent after the end.
    next_id: u32,
    recovery: Recovery,
    caught_up: Option<Duration>,
}

impl Monitor {
    pub(super) fn new(plan: &Plan, ledger: &Path) -> Self {
        Self {
            reader: Reader::open(ledger),
            audit: Audit::new(plan.guarantee),
            pids: HashMap::new(),
            last_busy: HashMap::new(),
            last_progress: Instant::now(),
            memory: Memory::default(),
            messages: plan.messages,
            newest_started: None,
            outages: Vec::new(),
        }
    }

    pub(super) fn catch_up(&mut self) {
        let (now, before) = (Instant::now(), self.progress());
        for event in self.reader.news() {
            self.audit.note(event);
            if event.what == What::Launched {
                self.pids.insert(event.author, event.id);
            } else if event.what == What::Started {
                self.last_busy.insert(event.author, now);
                self.newest_started = self.newest_started.max(Some(event.id));
                self.memory.runs += usize::from(event.author == VETERAN);
            }
        }
        if self.progress() > before {
            self.last_progress = now;
        }

        if let Some(Outage { ended, next_id, recovery, caught_up }) = self.outages.last_mut() {
            // With nothing left to send, there is no new message to wait for.
            if self.newest_started >= Some(*next_id) || *next_id == self.messages {
                recovery.resumed.get_or_insert(now - *ended);
                if self.audit.is_done_below(*next_id) {
                    caught_up.get_or_insert(now - *ended);
                }
            }
        }
    }

    /// Whether all that was accepted before the last fault ended has succeeded.
    pub(super) fn is_caught_up(&self) -> bool {
        self.outages.last().is_none_or(|outage| outage.caught_up.is_some())
    }

    /// Enters the time that catching up took. Only a run that waited for it may, or just the quick
    /// ones would count.
    pub(super) fn confirm_catch_up(&mut self) {
        if let Some(outage) = self.outages.last_mut() {
            outage.recovery.caught_up = outage.caught_up;
        }
    }

    /// Starts the clock on the recovery from a fault that has just ended.
    pub(super) fn fault_ended(&mut self, kind: Disruption, next_id: u32) {
        self.last_progress = Instant::now();
        let recovery = Recovery { kind, resumed: None, caught_up: None };
        self.outages.push(Outage { ended: Instant::now(), next_id, recovery, caught_up: None });
    }

    pub(super) fn recoveries(&self) -> impl DoubleEndedIterator<Item = Recovery> {
        self.outages.iter().map(|outage| outage.recovery)
    }

    pub(super) fn idle_for(&self) -> Duration {
        self.last_progress.elapsed()
    }

    pub(super) fn sample_memory(&mut self) {
        let quarter = u64::from(self.newest_started.unwrap_or(0)) * 4 / u64::from(self.messages);
        if let Some(size) = self.pids.get(&VETERAN).and_then(|&pid| resident_kib(pid)) {
            let peak = &mut self.memory.peaks[quarter as usize];
            *peak = size.max(*peak);
        }
    }

    fn progress(&self) -> usize {
        let totals = self.audit.totals();
        totals.accepted + totals.handled + totals.parked
    }
}

fn resident_kib(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    size.trim().parse().ok()
}
