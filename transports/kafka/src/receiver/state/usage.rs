//! An amount of records, by their count and their size.

use std::ops::{Add, AddAssign, SubAssign};

use crate::record::RawRecord;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::receiver) struct Usage {
    pub(in crate::receiver) records: usize,
    pub(in crate::receiver) bytes: usize,
}

impl Usage {
    pub(in crate::receiver) fn of(raw: &RawRecord) -> Self {
        Self { records: 1, bytes: raw.size() }
    }

    /// Whether either figure is at least that of `limit`.
    pub(in crate::receiver) fn reaches(self, limit: Self) -> bool {
        self.records >= limit.records || self.bytes >= limit.bytes
    }

    /// A quarter of each figure, and at least one.
    pub(super) fn quarter(self) -> Self {
        Self { records: (self.records / 4).max(1), bytes: (self.bytes / 4).max(1) }
    }

    pub(super) fn with_at_most(self, records: usize) -> Self {
        Self { records: self.records.min(records), ..self }
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { records: self.records + other.records, bytes: self.bytes + other.bytes }
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Usage {
    fn sub_assign(&mut self, other: Self) {
        self.records -= other.records;
        self.bytes -= other.bytes;
    }
}
