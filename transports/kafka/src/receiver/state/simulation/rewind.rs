//! The last step of a run, in which a log goes back. The model cannot follow that, because it knows
//! each record by its offset.

use wirecall_core::{
    ErrorKind, Result,
    transport::{Delivery, Progress, Room, Settlement},
};

use super::{Simulation, model::PartitionModel};
use crate::{
    offsets::{Checkpoint, CrashGuardState},
    receiver::state::{FetchedBatch, FetchedRecord},
};

impl Simulation<'_> {
    /// Rewinds a log to zero twice: with every record settled, and then with one in flight.
    pub(super) fn rewind_log(&mut self) {
        let is_active = |partition: &PartitionModel| {
            partition.assignment.as_ref().is_some_and(|it| it.has_delivered && !it.revoked)
        };
        let Some(index) = self.partitions.iter().position(is_active) else { return };

        let deliveries = self.fetch_and_deliver(index, 0).unwrap();
        let [Delivery { receipt, crashes: 0, .. }] = deliveries[..] else {
            panic!("rewind: the new log's record must be delivered once, with no crashes");
        };
        self.worker.state.settle(receipt, &Settlement::Done(receipt), &self.clock);
        let PartitionModel { role, name, .. } = &self.partitions[index];
        let pending = self.worker.state.pending_commits(*role);
        let commit = pending.iter().find(|commit| commit.partition == *name).unwrap();
        let mut expected = Checkpoint::at(1);
        expected.crash_guard =
            CrashGuardState { is_owned: self.intent.guards, ..CrashGuardState::default() };
        let found = Checkpoint::decode(commit.offset, &commit.metadata).unwrap();
        assert_eq!(found, expected, "rewind: the commit must keep only the claim");

        assert_eq!(self.fetch_and_deliver(index, 1).unwrap().len(), 1);
        let error = self.fetch_and_deliver(index, 0).err().map(|error| error.kind());
        assert_eq!(error, Some(ErrorKind::Connection), "rewind: a record is in flight");
        self.reach_if(true, "a log is rewound");
    }

    fn fetch_and_deliver(&mut self, index: usize, offset: i64) -> Result<Vec<Delivery>> {
        let PartitionModel { role, name, template, .. } = &self.partitions[index];
        let mut raw = template.clone();
        raw.offset = offset;
        let records = vec![FetchedRecord::new(raw, Progress::default())];
        let batch = FetchedBatch { topic: name.0.to_string(), index: name.1, records };
        self.worker.state.buffer(*role, batch);
        Ok(self.worker.state.deliver(Room::new(usize::MAX, usize::MAX), &self.clock)?.0)
    }
}
