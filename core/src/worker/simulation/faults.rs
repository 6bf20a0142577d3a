//! Lost connections, revocations, crashes and shutdowns.

use std::{cell::RefCell, mem, time::Duration};

use super::{
    Simulation,
    broker::PARTITIONS,
    connection::Connection,
    history::index_of,
    process::{Phase, Process},
    scenario::{Injected, Scenario},
};
use crate::{
    error::{Error, ErrorKind},
    outcome::{Fault, Health},
    transport::Settlement,
    worker::state::{BatchKind, Event},
};

impl Simulation<'_> {
    pub(super) fn inject_fault(&mut self) {
        let Some(&fault) = self.rng.choice(&self.scenario.faults) else { return };
        let partition = self.rng.u8(..PARTITIONS);
        self.trace.push(format!("{fault:?} (partition {partition})"));
        let revoked = &mut self.process.connection.revoked;
        match fault {
            // The broker decides on those when it applies a batch.
            Injected::Refusal => {}
            Injected::Disconnect => self.disconnect(),
            Injected::Revocation => revoked.extend(self.broker.revoke(partition)),
            Injected::LostPartition => {
                revoked.extend(self.broker.expire(partition, &mut self.history));
            }
            Injected::ExpiredLease => _ = self.broker.expire(partition, &mut self.history),
            Injected::Parking => {
                revoked.extend(self.broker.revoke_key(self.rng.u8(..self.scenario.keys)))
            }
            Injected::KeyCommand => {
                if let Some(index) = self.rng.choice(self.broker.blocking(self.now)) {
                    let skip = self.rng.bool();
                    self.command_key(index, skip);
                }
            }
            Injected::Shutdown => self.advance_shutdown(),
            Injected::Crash => self.crash(),
            Injected::Pause => self.set_paused(!self.process.is_paused),
            Injected::Resize if self.process.phase == Phase::Consuming => {
                self.process.concurrency = self.rng.usize(1..=5);
                self.process.state.set_concurrency(self.process.concurrency);
                self.process.is_woken = true;
            }
            Injected::Resize => {}
        }
    }

    /// Retries or skips a message that blocks its key.
    pub(super) fn command_key(&mut self, index: usize, skip: bool) {
        self.trace.push(format!("  command for message {index}, skip: {skip}"));
        self.process.connection.revoked.extend(self.broker.unblock(index, skip, self.now));
    }

    pub(super) fn set_paused(&mut self, paused: bool) {
        self.process.state.set_paused(paused);
        (self.process.is_paused, self.process.is_woken) = (paused, true);
    }

    fn disconnect(&mut self) {
        let Scenario { forwards_dead_letters, retries, .. } = *self.scenario;
        let down = Connection { is_down: true, forwards_dead_letters, ..Connection::default() };
        let [acks, _, dead_letters] = mem::replace(&mut self.process.connection, down).batches;
        if retries.at_most_once {
            // The worker cannot know whether an ack that was not answered has removed its message.
            for settlement in acks.into_iter().flat_map(|batch| batch.settlements) {
                if let Settlement::Done(receipt) = settlement {
                    self.history.allow_loss(self.broker.message_of(receipt));
                }
            }
            if dead_letters.is_some() {
                self.history.reached("a dead letter that outlives its connection");
            }
            let forwarded = dead_letters.filter(|_| forwards_dead_letters);
            self.process.connection.batches[BatchKind::DeadLetter as usize] = forwarded;
        }
        self.broker.disconnect();
        self.drive(Some(Event::Disconnected(Error::new(ErrorKind::Connection, "lost"))));
        let health = self.process.state.status(self.now).health;
        assert!(matches!(health, Health::Reconnecting | Health::Draining), "it is {health}");
    }

    pub(super) fn crash(&mut self) {
        for index in self.history.at_risk() {
            self.history.allow_loss(index);
        }
        self.restart();
    }

    fn restart(&mut self) {
        self.broker.disconnect();
        self.history.process_ended();
        self.process = Process::start(self.scenario, self.now);
    }

    /// Begins a shutdown, or lets its next deadline pass.
    fn advance_shutdown(&mut self) {
        let process = &mut self.process;
        process.is_woken = true;
        match process.phase {
            Phase::Consuming => {
                process.phase = Phase::Draining;
                process.state.drain();
                process.connection.receive = None;
            }
            Phase::Draining => process.phase = Phase::Cancelling,
            Phase::Cancelling => {
                process.phase = Phase::Aborted;
                self.cancel_attempts();
            }
            Phase::Aborted => self.stop(),
        }
    }

    /// Ends every attempt as the driver does when it has aborted the runners.
    pub(super) fn cancel_attempts(&mut self) {
        let (process, history) = (&mut self.process, RefCell::new(&mut self.history));
        process.runners.fill_with(|| None);
        process.state.finish_all(self.now, |attempt| {
            let (index, fault) = (index_of(&attempt.message), Fault::new("cancelled"));
            let result =
                process.retry_policy.classify(attempt, fault, Duration::ZERO, true, || false);
            history.borrow_mut().finished(index, &result);
            result
        });
    }

    /// Ends a shutdown in which the worker has emptied.
    pub(super) fn end_shutdown(&mut self) {
        if !self.process.was_refused {
            assert_eq!(self.broker.unsettled(), 0, "a clean shutdown leaves deliveries unsettled");
            self.history.reached("a clean shutdown");
        }
        self.stop();
    }

    /// A shutdown may lose only the messages that it names in the log.
    fn stop(&mut self) {
        for message in self.process.state.stop() {
            self.history.allow_loss(index_of(&message));
        }
        assert_eq!(self.history.at_risk(), [0; 0], "a shutdown loses these in silence");
        self.restart();
    }
}
