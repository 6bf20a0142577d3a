//! Lists the partitions that hold an address's messages or its dead letters, with their groups'
//! checkpoints.

use std::{ops::Range, sync::Arc};

use wirecall_core::{Error, ErrorKind, Result, transport::Progress};

use super::{
    inspector::Inspector,
    parked::{self, Parked},
};
use crate::{
    address::Settings,
    offsets::Checkpoint,
    topology::{self, Role, TopicPartition},
};

/// A snapshot of what one group has not finished in one partition.
#[derive(Clone)]
pub(super) struct Backlog {
    pub(super) role: Role,
    pub(super) group: Arc<str>,
    pub(super) partition: TopicPartition,
    pub(super) log: Range<i64>,
    pub(super) checkpoint: Checkpoint,
    pub(super) parked: Arc<Parked>,
}

impl Backlog {
    /// An upper bound on the number of unfinished records.
    pub(super) fn size(&self) -> u64 {
        self.checkpoint.count_unfinished(self.log.clone()) + self.parked.count()
    }

    /// Whether a record that is not parked waits for a retry.
    pub(super) fn has_held(&self) -> bool {
        self.checkpoint.unfinished.values().any(|state| *state != Progress::default())
    }

    /// The lowest offset from `from` on that may be unfinished.
    pub(super) fn next_unfinished(&self, from: i64) -> i64 {
        let from = from.max(self.log.start);
        self.checkpoint.next_unfinished(from).min(self.parked.next_from(from).unwrap_or(i64::MAX))
    }

    /// Fetches the current checkpoint and log range of the same partition, but not its table.
    pub(super) fn reload(&self, inspector: &Inspector) -> Result<Self> {
        let partitions = std::slice::from_ref(&self.partition);
        let stored = inspector.checkpoints(&self.group, partitions)?.pop().flatten();
        let log = inspector.log_ranges(partitions)?.pop().unwrap_or_default();
        Ok(Self { checkpoint: effective_checkpoint(stored, &log), log, ..self.clone() })
    }
}

/// Returns the checkpoint that a worker would continue from. `log` must have been fetched after
/// `stored`.
fn effective_checkpoint(stored: Option<Checkpoint>, log: &Range<i64>) -> Checkpoint {
    // An offset past the end means that the log was truncated, and a worker would start over.
    let mut checkpoint = stored.filter(|stored| stored.offset() <= log.end).unwrap_or_default();
    checkpoint.remove(0..log.start);
    checkpoint
}

/// Fails if the address has no topic. For a pattern a dead-letter topic is enough, since dead
/// letters may outlive the topics that they came from.
pub(super) fn check_exists(inspector: &Inspector) -> Result<()> {
    let settings = &inspector.settings;
    if !main_partitions(inspector, settings)?.is_empty() {
        Ok(())
    } else if !settings.is_pattern() {
        Err(topology::missing(&settings.topic))
    } else if dead_letter_topics(inspector)?.is_empty() {
        Err(Error::new(ErrorKind::NotFound, "no topic matches the pattern"))
    } else {
        Ok(())
    }
}

/// Lists the backlogs of the address's group, or those of its dead letters.
pub(super) fn list(inspector: &Inspector, dead_letters: bool) -> Result<Vec<Backlog>> {
    if !dead_letters {
        return list_queue(inspector, &inspector.settings);
    }
    let mut backlogs = Vec::new();
    for topic in dead_letter_topics(inspector)? {
        backlogs.extend(list_queue(inspector, &inspector.settings.for_topic(&topic))?);
    }
    Ok(backlogs)
}

fn dead_letter_topics(inspector: &Inspector) -> Result<Vec<Arc<str>>> {
    let (settings, matches) = (&inspector.settings, inspector.settings.topic_matcher()?);
    let named = (!settings.is_pattern()).then(|| settings.dead_letter_topic(&settings.topic));
    let topics = inspector.topics(named.as_deref())?.into_iter().map(|(topic, _)| topic);
    Ok(topics.filter(|topic| settings.source_topic_of(topic).is_some_and(&matches)).collect())
}

fn list_queue(inspector: &Inspector, queue: &Settings) -> Result<Vec<Backlog>> {
    let (main, starts_at_end) = (main_partitions(inspector, queue)?, queue.starts_at_end());
    let mut backlogs =
        list_group(inspector, Role::Main, queue.group.as_str().into(), main, starts_at_end)?;
    let delay = flatten(inspector.topics(Some(&queue.delay_topic()))?);
    backlogs.extend(list_group(inspector, Role::Delay, queue.delay_group().into(), delay, false)?);
    parked::load(inspector, queue, &mut backlogs)?;
    Ok(backlogs)
}

fn main_partitions(inspector: &Inspector, queue: &Settings) -> Result<Vec<TopicPartition>> {
    let (named, matches) = ((!queue.is_pattern()).then_some(&*queue.topic), queue.topic_matcher()?);
    Ok(flatten(inspector.topics(named)?.into_iter().filter(|(topic, _)| matches(topic))))
}

fn flatten(topics: impl IntoIterator<Item = (Arc<str>, Vec<i32>)>) -> Vec<TopicPartition> {
    let pairs = |(topic, partitions)| std::iter::repeat(topic).zip(partitions);
    topics.into_iter().flat_map(pairs).collect()
}

/// `starts_at_end` says that the group starts at the end of each partition if it has no commit.
fn list_group(
    inspector: &Inspector,
    role: Role,
    group: Arc<str>,
    partitions: Vec<TopicPartition>,
    starts_at_end: bool,
) -> Result<Vec<Backlog>> {
    // Most delay and dead-letter topics are empty, and asking about a group takes a client of its
    // own.
    if inspector.log_ranges(&partitions)?.iter().all(Range::is_empty) {
        return Ok(Vec::new());
    }
    let stored = inspector.checkpoints(&group, &partitions)?;
    if starts_at_end && stored.iter().all(Option::is_none) {
        return Ok(Vec::new());
    }
    let log_ranges = inspector.log_ranges(&partitions)?;
    let backlog = |((partition, stored), log)| {
        let checkpoint = effective_checkpoint(stored, &log);
        Backlog {
            role,
            group: Arc::clone(&group),
            partition,
            log,
            checkpoint,
            parked: Arc::default(),
        }
    };
    Ok(partitions.into_iter().zip(stored).zip(log_ranges).map(backlog).collect())
}
