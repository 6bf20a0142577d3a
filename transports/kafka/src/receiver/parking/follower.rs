//! The thread that reads the keys topic.
//!
//! It reads the topic from its start for each partition that is assigned with blocked keys. While
//! the worker has any such key, it then follows the topic for an operator's commands.

use std::{collections::BTreeMap, time::Duration};

use wirecall_core::Result;

use crate::{
    address::Settings,
    client::Fetcher,
    keys_topic::{self, Command, KeysRecord, RecordId},
    receiver::{shared::SharedState, state::Loads},
    topology::TopicPartition,
};

/// How often the thread looks for a partition that waits to be loaded.
const TICK: Duration = Duration::from_millis(50);
/// Every so many ticks it looks for commands.
const TICKS_PER_READ: u32 = 5;
/// How long it waits after an error.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The commands that have no tombstone, by their partitions and their ids.
type Commands = BTreeMap<(TopicPartition, u64), Command>;

struct Follower<'a> {
    settings: &'a Settings,
    fetcher: Option<Fetcher>,
    /// The offset up to which the topic has been read, unless it must be read from its start.
    position: Option<i64>,
}

pub(super) fn run(shared: &SharedState, settings: &Settings) {
    let mut follower = Follower { settings, fetcher: None, position: None };
    let (mut pause, mut ticks) = (Duration::ZERO, 0);
    while shared.is_open_after(std::mem::replace(&mut pause, TICK)) {
        ticks = (ticks + 1) % TICKS_PER_READ;
        let is_time =
            |loads: &Loads| ticks == 0 || !loads.is_empty() || follower.position.is_none();
        if let Some(fetcher) = follower.fetcher.as_mut().filter(|_| ticks == 0) {
            fetcher.idle();
        }
        let Some(mut loads) = shared.inspect(|state| state.begin_keys_read()).filter(is_time)
        else {
            continue;
        };
        let mut commands = Commands::new();
        let result = follower.read(&mut loads, &mut commands);
        if let Err(error) = &result {
            tracing::debug!(%error, "cannot read the keys topic");
            // A later record may be the tombstone of any of these.
            commands.clear();
            pause = RETRY_AFTER;
        }
        let commands = commands.into_iter().map(|((name, id), it)| (name, id, it)).collect();
        let failure = shared.update(|state, now| {
            state.end_keys_read(loads, commands, result, now);
            state.check_failure()
        });
        failure.unwrap_or_else(|error| shared.fail(error));
    }
}

impl Follower<'_> {
    /// Reads up to the topic's end. Returns whether it exists and has ever had a record.
    fn read(&mut self, loads: &mut Loads, commands: &mut Commands) -> Result<bool> {
        let position = self.position.take().filter(|_| loads.is_empty());
        let fetcher = match &mut self.fetcher {
            Some(fetcher) => fetcher,
            none => none.insert(Fetcher::new(self.settings)?),
        };
        let partition = keys_topic::partition(self.settings);
        if !fetcher.topic_exists(&partition.0)? {
            return Ok(false);
        }
        let log = fetcher.log_range(&partition)?;
        // If the log has gone back, the topic was deleted and created again.
        if position.is_some_and(|position| position > log.end) {
            return Ok(false);
        }
        keys_topic::read(fetcher, &partition, position.unwrap_or(log.start)..log.end, |record| {
            if let Some(KeysRecord { partition, id: RecordId::Command(id), value }) =
                loads.add(record)
            {
                match value.as_deref().and_then(Command::decode) {
                    Some(command) => commands.insert((partition, id), command),
                    None => commands.remove(&(partition, id)),
                };
            }
        })?;
        self.position = Some(log.end);
        Ok(log.end > 0)
    }
}
