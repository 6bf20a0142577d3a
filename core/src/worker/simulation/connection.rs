//! The requests that the worker has in flight, each of which the simulation completes in steps.

use crate::{
    error::Result,
    transport::{Mark, Receipt, Room, Settlement},
    worker::state::{BatchKind, Requests},
};

/// A batch of settlements. The broker applies it in one step and the worker hears of that in
/// another, so the connection can be lost in between.
pub(super) struct Batch {
    pub(super) settlements: Vec<Settlement>,
    pub(super) results: Option<Vec<Result<()>>>,
}

#[derive(Default)]
pub(super) struct Connection {
    pub(super) is_down: bool,
    pub(super) forwards_dead_letters: bool,
    pub(super) receive: Option<Room>,
    /// By [`BatchKind`].
    pub(super) batches: [Option<Batch>; 3],
    pub(super) marks: Option<Vec<Mark>>,
    /// The receipts that the broker has revoked, of which the worker has not heard yet.
    pub(super) revoked: Vec<Receipt>,
}

impl Connection {
    pub(super) fn is_forwarded(&self, kind: BatchKind) -> bool {
        self.forwards_dead_letters && kind == BatchKind::DeadLetter
    }
}

impl Requests for Connection {
    fn receive(&mut self, room: Room) {
        assert!(room.messages > 0 && room.bytes > 0, "the worker asks for nothing");
        if !self.is_down {
            self.receive.get_or_insert(room);
        }
    }

    fn can_settle(&self, kind: BatchKind) -> bool {
        !self.is_down || self.is_forwarded(kind)
    }

    fn settle(&mut self, kind: BatchKind, settlements: Vec<Settlement>) {
        let earlier = self.batches[kind as usize].replace(Batch { settlements, results: None });
        assert!(earlier.is_none(), "two batches of {kind:?} are in flight");
    }

    fn mark(&mut self, marks: Vec<Mark>) {
        assert!(!self.is_down, "the crash guard writes with no connection");
        assert!(self.marks.replace(marks).is_none(), "two writes of the crash guard are in flight");
    }
}
