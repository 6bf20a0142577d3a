//! One pass over what a group has not finished, a partition at a time.

use std::{ops::Range, sync::Arc, vec};

use integer_encoding::VarInt;
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Found, Receipt, Scan, Search, async_trait},
};

use super::{
    blocking::Blocking,
    onlooker::Onlooker,
    reader::{Read, Reader},
    removal::{self, Requeuer},
    survey::{self, Backlog},
};
use crate::{address::Settings, partition::Role};

const BATCH_BYTES: usize = 8 << 20;

pub(super) struct KafkaScan {
    total: u64,
    pass: Blocking<Pass>,
}

impl KafkaScan {
    pub(super) async fn start(settings: Arc<Settings>, search: Search) -> Result<Self> {
        let pass = Blocking::new(move || Pass::start(settings, search)).await?;
        let total = pass.run(|it| Ok(it.ahead.as_slice().iter().map(Backlog::size).sum())).await?;
        Ok(Self { total, pass })
    }
}

#[async_trait]
impl Scan for KafkaScan {
    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    async fn next(&mut self, most: usize) -> Result<Vec<Found>> {
        self.pass.run(move |pass| pass.next(most)).await
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let receipts = receipts.to_vec();
        self.pass.run(move |pass| pass.remove(&receipts)).await
    }

    async fn close(&mut self) -> Result<()> {
        self.pass.run(Pass::close).await
    }
}

struct Pass {
    onlooker: Onlooker,
    search: Search,
    /// The partitions that it has not come to.
    ahead: vec::IntoIter<Backlog>,
    /// The partitions of wirecall's own dead-letter topics, if it removes from those.
    own: Vec<Backlog>,
    current: Option<Visit>,
}

/// The pass's state in one partition.
struct Visit {
    reader: Reader,
    /// The spans of the last batch. A receipt is a place in it.
    spans: Vec<Range<i64>>,
    /// The bytes that the checkpoint has left for removals.
    room: usize,
    /// Set once records have been copied to the back.
    requeuer: Option<Requeuer>,
}

impl Pass {
    fn start(settings: Arc<Settings>, search: Search) -> Result<Self> {
        let onlooker = Onlooker::connect(settings)?;
        let mut backlogs = survey::of(&onlooker, search.dead_letters)?;
        let own = backlogs.iter().filter(|backlog| is_own(&search, backlog)).cloned().collect();
        backlogs.retain(|backlog| backlog.size() > 0);
        // A group that has members refuses this, before anything is copied that could not be removed.
        for group in backlogs.chunk_by(|a, b| a.group == b.group).filter(|_| search.removes) {
            removal::commit(&onlooker, &group[0], None)?;
        }
        Ok(Self { onlooker, search, ahead: backlogs.into_iter(), own, current: None })
    }

    fn next(&mut self, most: usize) -> Result<Vec<Found>> {
        loop {
            if let Some(visit) = &mut self.current {
                let backlog = &visit.reader.backlog;
                let may_overflow = self.search.removes && !is_own(&self.search, backlog);
                let most = if may_overflow { most.min(visit.sure_to_fit()) } else { most };
                let batch = visit.reader.batch(&self.onlooker, most.max(1), BATCH_BYTES)?;
                visit.spans = batch.iter().map(|read| read.span.clone()).collect();
                if !batch.is_empty() {
                    let found = |(Read { message, .. }, place)| Found::new(Receipt(place), message);
                    return Ok(batch.into_iter().zip(0..).map(found).collect());
                }
            }
            self.leave()?;
            let Some(backlog) = self.ahead.next() else { return Ok(Vec::new()) };
            // What is removed from a queue is dead letters that are kept there.
            let Search { dead_letters, removes, .. } = self.search;
            let copies = dead_letters || removes || backlog.role == Role::Delay;
            let room = backlog.checkpoint.room().unwrap_or(0);
            let reader = Reader::new(backlog, copies);
            self.current = Some(Visit { reader, spans: Vec::new(), room, requeuer: None });
        }
    }

    fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let (Some(visit), onlooker) = (&mut self.current, &self.onlooker) else { return Ok(()) };
        let span = |receipt: &Receipt| visit.spans.get(usize::try_from(receipt.0).ok()?).cloned();
        let spans: Vec<_> = receipts.iter().filter_map(span).collect();
        if let Some(room) = removal::commit(onlooker, &visit.reader.backlog, spans.clone())? {
            visit.room = room;
            return Ok(());
        }
        if !is_own(&self.search, &visit.reader.backlog) {
            let (topic, index) = &visit.reader.backlog.place;
            let text = format!(
                "the offsets of `{topic}` [{index}] cannot record more scattered removals; first \
                 redrive or purge the older messages that are left there"
            );
            return Err(Error::new(ErrorKind::Unsupported, text));
        }
        visit.reader.pause(onlooker)?;
        let requeuer = match &mut visit.requeuer {
            Some(requeuer) => requeuer,
            none => none.insert(Requeuer::connect(onlooker)?),
        };
        let end = visit.spans.last().map_or(0, |span| span.end);
        requeuer.clear(onlooker, &visit.reader.backlog, end, &spans)
    }

    /// Once some of a partition's records are at its back, the rest must follow to keep their order.
    fn leave(&mut self) -> Result<()> {
        let Some(Visit { mut reader, requeuer, .. }) = self.current.take() else { return Ok(()) };
        reader.pause(&self.onlooker)?;
        let backlog = &reader.backlog;
        requeuer.map_or(Ok(()), |one| one.clear(&self.onlooker, backlog, backlog.log.end, &[]))
    }

    fn close(&mut self) -> Result<()> {
        self.leave()?;
        if let Err(error) = removal::delete_finished(&self.onlooker, &self.own) {
            tracing::warn!(%error, "removed dead letters will be back if their offsets expire");
        }
        Ok(())
    }
}

impl Visit {
    /// How many records can be shown so that, whichever are removed, the checkpoint holds them.
    fn sure_to_fit(&self) -> usize {
        let Backlog { log, checkpoint, .. } = &self.reader.backlog;
        self.room / (2 * (log.end - checkpoint.offset()).cast_unsigned().required_space())
    }
}

/// Whether the pass may delete and copy a partition's records, as no other group is owed them.
fn is_own(search: &Search, backlog: &Backlog) -> bool {
    search.removes && search.dead_letters && backlog.role == Role::Main
}
