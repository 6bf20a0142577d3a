//! Tracks the progress of a run while it is under way.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use super::audit::Audit;
use super::history::{EventKind, HistoryReader};
use super::plan::{Disruption, Plan};
use super::report::{Memory, Recovery};
use super::worker_pool::FIRST_WORKER;

/// Follows the history, times the recoveries, and samples the first worker's memory.
#[derive(Debug)]
pub(super) struct Monitor {
    reader: HistoryReader,
    pub(super) audit: Audit,
    /// The process id of each worker, by worker number.
    pub(super) pids: HashMap<u32, u32>,
    /// When each worker last started a handler.
    pub(super) last_busy: HashMap<u32, Instant>,
    /// When a message was last accepted, first handled or first dead-lettered, or when a fault last
    /// ended.
    pub(super) last_progress: Instant,
    pub(super) memory: Memory,
    messages: u32,
    /// The highest id of an ordinary message that has started.
    newest_started: Option<u32>,
    ended_faults: Vec<EndedFault>,
}

#[derive(Debug)]
struct EndedFault {
    ended: Instant,
    /// The id of the first message that was sent after the fault ended.
    next_id: u32,
    recovery: Recovery,
    caught_up: Option<Duration>,
}

impl Monitor {
    pub(super) fn new(plan: &Plan, history: &Path) -> Self {
        Self {
            reader: HistoryReader::open(history),
            audit: Audit::new(plan.guarantee, plan.messages),
            pids: HashMap::new(),
            last_busy: HashMap::new(),
            last_progress: Instant::now(),
            memory: Memory::default(),
            messages: plan.messages,
            newest_started: None,
            ended_faults: Vec::new(),
        }
    }

    /// Reads the history's new events, and updates the audit and the recovery times.
    pub(super) fn update(&mut self) {
        let (now, before) = (Instant::now(), self.progress());
        for event in self.reader.read_new() {
            self.audit.record(event);
            if event.kind == EventKind::Launched {
                self.pids.insert(event.writer, event.id);
            } else if event.kind == EventKind::Started {
                self.last_busy.insert(event.writer, now);
                let ordinary_id = Some(event.id).filter(|&id| id < self.messages);
                self.newest_started = self.newest_started.max(ordinary_id);
                self.memory.handler_runs += usize::from(event.writer == FIRST_WORKER);
            }
        }
        if self.progress() > before {
            self.last_progress = now;
        }

        if let Some(EndedFault { ended, next_id, recovery, caught_up }) =
            self.ended_faults.last_mut()
        {
            // With nothing left to send, there is no new message to wait for.
            if self.newest_started >= Some(*next_id) || *next_id == self.messages {
                recovery.resumed.get_or_insert(now - *ended);
                if self.audit.is_done_below(*next_id) {
                    caught_up.get_or_insert(now - *ended);
                }
            }
        }
    }

    /// Whether every message that was accepted before the last fault ended has succeeded.
    pub(super) fn is_caught_up(&self) -> bool {
        self.ended_faults.last().is_none_or(|outage| outage.caught_up.is_some())
    }

    /// Whether the ordinary messages below `id` have been sent, and have succeeded if they ever
    /// will.
    pub(super) fn has_handled_below(&self, id: u32) -> bool {
        self.newest_started >= id.checked_sub(1) && self.audit.is_done_below(id)
    }

    /// Records how long catching up took. Call it only after waiting for that, or the report would
    /// count only the quick recoveries.
    pub(super) fn confirm_catch_up(&mut self) {
        if let Some(outage) = self.ended_faults.last_mut() {
            outage.recovery.caught_up = outage.caught_up;
        }
    }

    /// Starts the clock on the recovery from a fault that has just ended.
    pub(super) fn fault_ended(&mut self, kind: Disruption, next_id: u32) {
        self.last_progress = Instant::now();
        let recovery = Recovery { kind, resumed: None, caught_up: None };
        self.ended_faults.push(EndedFault {
            ended: Instant::now(),
            next_id,
            recovery,
            caught_up: None,
        });
    }

    pub(super) fn recoveries(&self) -> impl DoubleEndedIterator<Item = Recovery> {
        self.ended_faults.iter().map(|outage| outage.recovery)
    }

    pub(super) fn idle_for(&self) -> Duration {
        self.last_progress.elapsed()
    }

    pub(super) fn sample_memory(&mut self) {
        let quarter = u64::from(self.newest_started.unwrap_or(0)) * 4 / u64::from(self.messages);
        if let Some(size) = self.pids.get(&FIRST_WORKER).and_then(|&pid| resident_kib(pid)) {
            let peak = &mut self.memory.peaks[quarter as usize];
            *peak = size.max(*peak);
        }
    }

    fn progress(&self) -> usize {
        let totals = self.audit.totals();
        totals.accepted + totals.handled + totals.dead_lettered
    }
}

fn resident_kib(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    size.trim().parse().ok()
}
