//! Which partitions hold an address's messages or its dead letters, and where their groups stand.

use std::{ops::Range, sync::Arc};

use wirecall_core::{Error, ErrorKind, Result};

use super::onlooker::Onlooker;
use crate::{
    address::Settings, checkpoint::Checkpoint, partition::Role, topology, watermarks::Place,
};

/// A group's part in one partition, at one moment.
#[derive(Clone)]
pub(super) struct Backlog {
    pub(super) role: Role,
    pub(super) group: Arc<str>,
    pub(super) place: Place,
    pub(super) log: Range<i64>,
    pub(super) checkpoint: Checkpoint,
}

impl Backlog {
    /// How many records are not finished, at most.
    pub(super) fn size(&self) -> u64 {
        self.checkpoint.count(self.log.clone())
    }

    /// The same, as it is now.
    pub(super) fn refreshed(&self, onlooker: &Onlooker) -> Result<Self> {
        let places = std::slice::from_ref(&self.place);
        let stored = onlooker.checkpoints(&self.group, places)?.pop().flatten();
        let log = onlooker.logs(places)?.pop().unwrap_or_default();
        Ok(Self { checkpoint: within(stored, &log), log, ..self.clone() })
    }
}

/// What a worker would make of a commit. `log` must be the newer of the two.
fn within(stored: Option<Checkpoint>, log: &Range<i64>) -> Checkpoint {
    // An offset past the end is from a log that has gone back, and a worker would start over.
    let mut checkpoint = stored.filter(|stored| stored.offset() <= log.end).unwrap_or_default();
    checkpoint.remove(0..log.start);
    checkpoint
}

/// A pattern's dead letters may outlive its topics.
pub(super) fn check_exists(onlooker: &Onlooker) -> Result<()> {
    let settings = &onlooker.settings;
    if !main_places(onlooker, settings)?.is_empty() {
        Ok(())
    } else if !settings.is_pattern() {
        Err(topology::missing(&settings.topic))
    } else if dead_letter_topics(onlooker)?.is_empty() {
        Err(Error::new(ErrorKind::NotFound, "no topic matches the pattern"))
    } else {
        Ok(())
    }
}

/// The backlogs of the address's group, or of its dead letters.
pub(super) fn of(onlooker: &Onlooker, dead_letters: bool) -> Result<Vec<Backlog>> {
    if !dead_letters {
        return of_queue(onlooker, &onlooker.settings);
    }
    let mut backlogs = Vec::new();
    for topic in dead_letter_topics(onlooker)? {
        backlogs.extend(of_queue(onlooker, &onlooker.settings.of_topic(&topic))?);
    }
    Ok(backlogs)
}

fn dead_letter_topics(onlooker: &Onlooker) -> Result<Vec<Arc<str>>> {
    let (settings, matches) = (&onlooker.settings, onlooker.settings.matcher()?);
    let named = (!settings.is_pattern()).then(|| settings.dead_letter_topic(&settings.topic));
    let topics = onlooker.topics(named.as_deref())?.into_iter().map(|(topic, _)| topic);
    Ok(topics.filter(|topic| settings.source_of(topic).is_some_and(&matches)).collect())
}

fn of_queue(onlooker: &Onlooker, queue: &Settings) -> Result<Vec<Backlog>> {
    let (main, skips) = (main_places(onlooker, queue)?, queue.starts_at_end());
    let mut backlogs = of_group(onlooker, Role::Main, queue.group.as_str().into(), main, skips)?;
    let delay = places(onlooker.topics(Some(&queue.delay_topic()))?);
    backlogs.extend(of_group(onlooker, Role::Delay, queue.delay_group().into(), delay, false)?);
    Ok(backlogs)
}

fn main_places(onlooker: &Onlooker, queue: &Settings) -> Result<Vec<Place>> {
    let (named, matches) = ((!queue.is_pattern()).then_some(&*queue.topic), queue.matcher()?);
    Ok(places(onlooker.topics(named)?.into_iter().filter(|(topic, _)| matches(topic))))
}

fn places(topics: impl IntoIterator<Item = (Arc<str>, Vec<i32>)>) -> Vec<Place> {
    let spread = |(topic, partitions)| std::iter::repeat(topic).zip(partitions);
    topics.into_iter().flat_map(spread).collect()
}

/// `skips` says that the group, if it has no commit, would start at the end.
fn of_group(
    onlooker: &Onlooker,
    role: Role,
    group: Arc<str>,
    places: Vec<Place>,
    skips: bool,
) -> Result<Vec<Backlog>> {
    // Most of these topics are empty, and asking about a group takes a client of its own.
    if onlooker.logs(&places)?.iter().all(Range::is_empty) {
        return Ok(Vec::new());
    }
    let stored = onlooker.checkpoints(&group, &places)?;
    if skips && stored.iter().all(Option::is_none) {
        return Ok(Vec::new());
    }
    let logs = onlooker.logs(&places)?;
    let backlog = |((place, stored), log)| {
        let checkpoint = within(stored, &log);
        Backlog { role, group: Arc::clone(&group), place, log, checkpoint }
    };
    Ok(places.into_iter().zip(stored).zip(logs).map(backlog).collect())
}
