//! Decides when a connection must ping, close or time out. This module does no I/O.

use std::{mem, time::Duration};

use tokio::time::Instant;

use crate::address::Settings;

/// A frame may take the handshake timeout to arrive, plus one second for each this many bytes.
const MIN_BYTES_PER_SECOND: usize = 16 << 10;
/// How often a connection sends a pong while its reading is paused, and it so cannot answer pings.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long an idle connection keeps its buffers.
const SHRINK_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TimerEvent {
    /// The close has taken too long.
    CloseTimeout,
    /// The peer has not answered our pings.
    PingTimeout,
    /// The peer has stopped reading, and pings cannot show whether it is alive.
    WriteTimeout,
    /// A frame is arriving too slowly.
    FrameTimeout,
    /// The session has had no call for the idle timeout.
    IdleTimeout,
    Ping,
    Heartbeat,
    ShrinkBuffers,
}

/// What the connection is doing, which decides the timers that apply.
#[derive(Clone, Copy)]
pub(super) struct ConnectionStatus {
    pub(super) is_reading: bool,
    pub(super) is_writing: bool,
    pub(super) is_in_use: bool,
    /// How many bytes of an incomplete frame have arrived.
    pub(super) partial_frame_len: usize,
}

pub(super) struct Timers {
    keep_alive: Option<Duration>,
    peer_timeout: Option<Duration>,
    pub(super) idle_timeout: Option<Duration>,
    frame_timeout: Duration,
    has_pings: bool,
    pub(super) last_read: Instant,
    /// When a write last started or made progress.
    pub(super) last_write: Instant,
    /// When the first bytes of the incomplete frame arrived.
    pub(super) frame_started: Option<Instant>,
    last_activity: Instant,
    was_in_use: bool,
    last_ping: Instant,
    is_shrunk: bool,
    close_by: Option<Instant>,
}

impl Timers {
    pub(super) fn new(settings: &Settings, has_pings: bool) -> Self {
        let now = Instant::now();
        Self {
            keep_alive: settings.keep_alive,
            peer_timeout: settings.peer_timeout(),
            idle_timeout: settings.idle_timeout,
            frame_timeout: settings.socket.handshake_timeout,
            has_pings,
            last_read: now,
            last_write: now,
            frame_started: None,
            last_activity: now,
            was_in_use: false,
            last_ping: now,
            is_shrunk: true,
            close_by: None,
        }
    }

    pub(super) fn record_activity(&mut self, now: Instant) {
        (self.last_activity, self.is_shrunk) = (now, false);
    }

    /// Sets the deadline for closing, unless an earlier deadline is already set.
    pub(super) fn close_by(&mut self, deadline: Instant) {
        self.close_by = Some(self.close_by.map_or(deadline, |other| other.min(deadline)));
    }

    /// Returns the next event and its time. Report an event that is due with
    /// [`on_fired`](Self::on_fired).
    pub(super) fn next(
        &mut self,
        status: ConnectionStatus,
        now: Instant,
    ) -> Option<(Instant, TimerEvent)> {
        let ConnectionStatus { is_reading, is_writing, is_in_use, partial_frame_len } = status;
        // The peer's read timeouts do not run while we have paused reading.
        if !is_reading {
            (self.last_read, self.frame_started) = (now, None);
        } else if partial_frame_len > 0 {
            self.frame_started.get_or_insert(now);
        }
        if mem::replace(&mut self.was_in_use, is_in_use) || is_in_use {
            self.record_activity(now);
        }
        let (expects_pongs, is_open) = (self.has_pings && is_reading, self.close_by.is_none());
        let after =
            |start, wait: Option<Duration>, applies: bool| Some(start + wait.filter(|_| applies)?);
        let frame_timeout = self.frame_timeout
            + Duration::from_secs((partial_frame_len / MIN_BYTES_PER_SECOND) as u64);
        // Our ping also shows that we are alive, to a peer whose own ping is queued behind its
        // calls.
        let quiet_since = self.last_read.min(self.last_write).max(self.last_ping);
        let heartbeat = self.keep_alive.map_or(HEARTBEAT, |it| it.min(HEARTBEAT));
        let events = [
            (self.close_by, TimerEvent::CloseTimeout),
            (after(self.last_read, self.peer_timeout, expects_pongs), TimerEvent::PingTimeout),
            (
                after(self.last_write, self.peer_timeout, is_writing && !expects_pongs),
                TimerEvent::WriteTimeout,
            ),
            (self.frame_started.map(|began| began + frame_timeout), TimerEvent::FrameTimeout),
            (
                after(self.last_activity, self.idle_timeout, !is_in_use && is_open),
                TimerEvent::IdleTimeout,
            ),
            (after(quiet_since, self.keep_alive, expects_pongs), TimerEvent::Ping),
            (
                after(self.last_ping, Some(heartbeat), self.has_pings && !is_reading),
                TimerEvent::Heartbeat,
            ),
            (
                after(self.last_activity, Some(SHRINK_AFTER), !is_in_use && !self.is_shrunk),
                TimerEvent::ShrinkBuffers,
            ),
        ];
        events.into_iter().filter_map(|(at, event)| Some((at?, event))).min()
    }

    pub(super) fn on_fired(&mut self, event: TimerEvent, now: Instant) {
        match event {
            TimerEvent::Ping | TimerEvent::Heartbeat => self.last_ping = now,
            TimerEvent::ShrinkBuffers => self.is_shrunk = true,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{TimerEvent::*, *};

    const QUIET: ConnectionStatus = ConnectionStatus {
        is_reading: true,
        is_writing: false,
        is_in_use: false,
        partial_frame_len: 0,
    };

    /// Returns each event with its time in seconds, up to the first that ends the connection.
    fn events(options: &str, has_pings: bool, status: ConnectionStatus) -> Vec<(u64, TimerEvent)> {
        let settings = Settings::read(&format!("net.tcp://a?{options}").parse().unwrap()).unwrap();
        let mut timers = Timers::new(&settings, has_pings);
        let (start, mut all) = (timers.last_read, Vec::new());
        let mut now = start;
        while let Some((at, event)) = timers.next(status, now).filter(|_| all.len() < 4) {
            now = at;
            timers.on_fired(event, now);
            all.push(((now - start).as_secs(), event));
            if event <= IdleTimeout {
                break;
            }
        }
        all
    }

    #[test]
    fn a_silent_peer_gets_two_pings() {
        assert_eq!(events("", true, QUIET), [(15, Ping), (30, Ping), (45, PingTimeout)]);
        assert_eq!(events("keep-alive=0s", true, QUIET), []);
        assert_eq!(events("idle-timeout=1m", false, QUIET), [(60, IdleTimeout)]);
        assert_eq!(
            events("idle-timeout=1m", false, ConnectionStatus { is_in_use: true, ..QUIET }),
            []
        );
    }

    #[test]
    fn a_larger_frame_gets_a_longer_timeout() {
        assert_eq!(
            events("", false, ConnectionStatus { partial_frame_len: 9, ..QUIET }),
            [(10, FrameTimeout)]
        );
        assert_eq!(
            events("", false, ConnectionStatus { partial_frame_len: 1 << 20, ..QUIET }),
            [(74, FrameTimeout)]
        );
    }

    #[test]
    fn while_reading_is_paused_only_a_blocked_write_times_out() {
        let full = ConnectionStatus { is_reading: false, partial_frame_len: 9, ..QUIET };
        assert_eq!(events("keep-alive=1s", true, full), [1, 2, 3, 4].map(|at| (at, Heartbeat)));
        assert_eq!(
            events("", false, ConnectionStatus { is_writing: true, ..full }),
            [(45, WriteTimeout)]
        );
    }
}
