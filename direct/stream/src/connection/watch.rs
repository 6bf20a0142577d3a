//! When a connection must ping, close or be given up. No I/O.

use std::{mem, time::Duration};

use tokio::time::Instant;

use crate::address::Settings;

/// A frame has the handshake's time, and a second more for so many of its bytes.
const SLOWEST: usize = 16 << 10;
/// How often a connection that is not reading, and so answers no ping, says that it lives.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long a connection that has gone quiet keeps its buffers.
const TIDY_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Alarm {
    /// The close has taken too long.
    Overdue,
    /// Pings have had no answer.
    Silent,
    /// The other end reads nothing, and we cannot tell whether it lives.
    Stalled,
    /// A frame comes too slowly.
    Drip,
    Idle,
    Ping,
    Heartbeat,
    Tidy,
}

/// How things stand.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub(super) is_reading: bool,
    pub(super) is_writing: bool,
    pub(super) is_in_use: bool,
    /// How much of a frame has come.
    pub(super) partial: usize,
}

pub(super) struct Watch {
    keep_alive: Option<Duration>,
    patience: Option<Duration>,
    pub(super) idle_timeout: Option<Duration>,
    frame_time: Duration,
    has_pings: bool,
    pub(super) heard: Instant,
    /// When a write last began or got further.
    pub(super) wrote: Instant,
    /// When the frame that is coming began.
    pub(super) frame_began: Option<Instant>,
    used: Instant,
    was_in_use: bool,
    pinged: Instant,
    is_tidy: bool,
    close_by: Option<Instant>,
}

impl Watch {
    pub(super) fn new(settings: &Settings, has_pings: bool) -> Self {
        let now = Instant::now();
        Self {
            keep_alive: settings.keep_alive,
            patience: settings.patience(),
            idle_timeout: settings.idle_timeout,
            frame_time: settings.socket.handshake_timeout,
            has_pings,
            heard: now,
            wrote: now,
            frame_began: None,
            used: now,
            was_in_use: false,
            pinged: now,
            is_tidy: true,
            close_by: None,
        }
    }

    pub(super) fn note_use(&mut self, now: Instant) {
        (self.used, self.is_tidy) = (now, false);
    }

    /// Sets the deadline of the close, unless it has an earlier one.
    pub(super) fn close_by(&mut self, deadline: Instant) {
        self.close_by = Some(self.close_by.map_or(deadline, |other| other.min(deadline)));
    }

    /// The next alarm. One that is due must be [`sounded`](Self::sounded).
    pub(super) fn next(&mut self, facts: Facts, now: Instant) -> Option<(Instant, Alarm)> {
        let Facts { is_reading, is_writing, is_in_use, partial } = facts;
        // The other end is not to blame while we do not read.
        if !is_reading {
            (self.heard, self.frame_began) = (now, None);
        } else if partial > 0 {
            self.frame_began.get_or_insert(now);
        }
        if mem::replace(&mut self.was_in_use, is_in_use) || is_in_use {
            self.note_use(now);
        }
        let (listens, is_open) = (self.has_pings && is_reading, self.close_by.is_none());
        let after =
            |start, wait: Option<Duration>, holds: bool| Some(start + wait.filter(|_| holds)?);
        let frame_time = self.frame_time + Duration::from_secs((partial / SLOWEST) as u64);
        // A ping is also our own sign of life, for a peer whose ping is stuck behind its calls.
        let quiet_since = self.heard.min(self.wrote).max(self.pinged);
        let heartbeat = self.keep_alive.map_or(HEARTBEAT, |it| it.min(HEARTBEAT));
        let alarms = [
            (self.close_by, Alarm::Overdue),
            (after(self.heard, self.patience, listens), Alarm::Silent),
            (after(self.wrote, self.patience, is_writing && !listens), Alarm::Stalled),
            (self.frame_began.map(|began| began + frame_time), Alarm::Drip),
            (after(self.used, self.idle_timeout, !is_in_use && is_open), Alarm::Idle),
            (after(quiet_since, self.keep_alive, listens), Alarm::Ping),
            (after(self.pinged, Some(heartbeat), self.has_pings && !is_reading), Alarm::Heartbeat),
            (after(self.used, Some(TIDY_AFTER), !is_in_use && !self.is_tidy), Alarm::Tidy),
        ];
        alarms.into_iter().filter_map(|(at, alarm)| Some((at?, alarm))).min()
    }

    pub(super) fn sounded(&mut self, alarm: Alarm, now: Instant) {
        match alarm {
            Alarm::Ping | Alarm::Heartbeat => self.pinged = now,
            Alarm::Tidy => self.is_tidy = true,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Alarm::*, *};

    const QUIET: Facts =
        Facts { is_reading: true, is_writing: false, is_in_use: false, partial: 0 };

    /// The seconds of each alarm while nothing changes, up to the first that ends the connection.
    fn alarms(options: &str, has_pings: bool, facts: Facts) -> Vec<(u64, Alarm)> {
        let settings = Settings::read(&format!("net.tcp://a?{options}").parse().unwrap()).unwrap();
        let mut watch = Watch::new(&settings, has_pings);
        let (start, mut all) = (watch.heard, Vec::new());
        let mut now = start;
        while let Some((at, alarm)) = watch.next(facts, now).filter(|_| all.len() < 4) {
            now = at;
            watch.sounded(alarm, now);
            all.push(((now - start).as_secs(), alarm));
            if alarm <= Idle {
                break;
            }
        }
        all
    }

    #[test]
    fn a_silent_peer_gets_two_pings() {
        assert_eq!(alarms("", true, QUIET), [(15, Ping), (30, Ping), (45, Silent)]);
        assert_eq!(alarms("keep-alive=0s", true, QUIET), []);
        assert_eq!(alarms("idle-timeout=1m", false, QUIET), [(60, Idle)]);
        assert_eq!(alarms("idle-timeout=1m", false, Facts { is_in_use: true, ..QUIET }), []);
    }

    #[test]
    fn a_frame_earns_time_by_its_bytes() {
        assert_eq!(alarms("", false, Facts { partial: 9, ..QUIET }), [(10, Drip)]);
        assert_eq!(alarms("", false, Facts { partial: 1 << 20, ..QUIET }), [(74, Drip)]);
    }

    #[test]
    fn a_peer_that_we_do_not_read_is_blamed_only_for_not_reading() {
        let full = Facts { is_reading: false, partial: 9, ..QUIET };
        assert_eq!(alarms("keep-alive=1s", true, full), [1, 2, 3, 4].map(|at| (at, Heartbeat)));
        assert_eq!(alarms("", false, Facts { is_writing: true, ..full }), [(45, Stalled)]);
    }
}
