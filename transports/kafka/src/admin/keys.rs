//! Lists blocked keys, and gives commands for them through the keys topic. Every call blocks.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    sync::Arc,
    thread,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use tokio::runtime::Handle;
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{BlockedKey, KeyCommand, KeyOutcome, Progress},
};

use super::{
    inspector::Inspector,
    partitions::{self, Backlog},
    reader::PartitionReader,
};
use crate::keys_topic::{self, Command, KeysRecord, KeysWriter, RecordId, random_id};

/// How long to wait for a running worker to apply a command.
const APPLY_TIMEOUT: Duration = Duration::from_secs(5);
const APPLY_CHECK: Duration = Duration::from_millis(50);
const BATCH: usize = 1024;
const BATCH_BYTES: usize = 8 << 20;

/// A blocked key, and the record that blocks it.
pub(super) struct Head<'a> {
    backlog: &'a Backlog,
    offset: i64,
    retry_state: Progress,
    id: Option<String>,
    error: Option<String>,
    /// How many of the key's records a worker has seen and not finished.
    pub(super) waiting: u64,
}

/// Finds the blocked keys. If a key is blocked in several partitions, the first has its head.
pub(super) fn find<'a>(
    inspector: &Inspector,
    backlogs: &'a [Backlog],
) -> Result<HashMap<Bytes, Head<'a>>> {
    let mut heads = HashMap::<Bytes, Head<'a>>::new();
    for backlog in backlogs {
        let parked = backlog.parked.rows().filter_map(|row| {
            let ((offset, retry_state), waiting) = (row.head()?, row.count());
            let [id, error] = [&row.id, &row.error].map(|text| text.as_deref().map(Into::into));
            Some((row.key.clone(), Head { backlog, offset, retry_state, id, error, waiting }))
        });
        for (key, head) in parked.chain(held(inspector, backlog)?) {
            match heads.entry(key) {
                Entry::Occupied(mut first) => first.get_mut().waiting += head.waiting,
                Entry::Vacant(none) => _ = none.insert(head),
            }
        }
    }
    Ok(heads)
}

/// Finds the keys that are held in a worker. The commit metadata has only offsets, so this reads
/// the records that it lists.
fn held<'a>(inspector: &Inspector, backlog: &'a Backlog) -> Result<HashMap<Bytes, Head<'a>>> {
    let mut heads = HashMap::<Bytes, Head<'a>>::new();
    if !backlog.has_held() {
        return Ok(heads);
    }
    let mut listed = Backlog { parked: Arc::default(), ..backlog.clone() };
    listed.log.end = listed.log.end.min(listed.checkpoint.next_offset);
    let mut reader = PartitionReader::new(listed, false);
    while let batch = reader.batch(inspector, BATCH, BATCH_BYTES)?
        && !batch.is_empty()
    {
        for record in batch {
            let (offset, Some(key)) = (record.range.end - 1, record.message.key_bytes()) else {
                continue;
            };
            if let Some(head) = heads.get_mut(key) {
                head.waiting += 1;
            } else if record.is_held {
                let id = record.message.id().map(Into::into);
                let error = backlog.parked.errors.get(&offset).map(|text| text.to_string());
                let head =
                    Head { backlog, offset, retry_state: record.progress, id, error, waiting: 1 };
                heads.insert(key.clone(), head);
            }
        }
    }
    Ok(heads)
}

pub(super) fn list(inspector: &Inspector) -> Result<Vec<BlockedKey>> {
    let backlogs = partitions::list(inspector, false)?;
    let blocked = |(key, head): (Bytes, Head<'_>)| {
        let mut blocked = BlockedKey::new(key, head.retry_state.attempts);
        blocked.due =
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(head.retry_state.due));
        (blocked.id, blocked.error, blocked.waiting) = (head.id, head.error, Some(head.waiting));
        blocked
    };
    Ok(find(inspector, &backlogs)?.into_iter().map(blocked).collect())
}

/// Stores a command for each of `keys` that is blocked. A worker removes a command once its effect
/// is committed, so its tombstone shows that it is applied.
pub(super) fn command(
    inspector: &Inspector,
    command: KeyCommand,
    keys: &[Bytes],
) -> Result<Vec<KeyOutcome>> {
    let skips = match command {
        KeyCommand::Retry => false,
        KeyCommand::Skip => true,
        _ => return Err(Error::new(ErrorKind::Unsupported, "Kafka does not know this command")),
    };
    let backlogs = partitions::list(inspector, false)?;
    let mut heads = find(inspector, &backlogs)?;
    let (mut ids, mut records, mut groups) = (HashMap::new(), Vec::new(), HashSet::new());
    for (key, head) in keys.iter().filter_map(|key| Some((key, heads.remove(key)?))) {
        let (Head { backlog, offset, retry_state, .. }, id) = (head, random_id());
        let value = Some(Command { skips, offset, retry_state, key: key.clone() }.encode());
        let partition = backlog.partition.clone();
        records.push(KeysRecord { partition, id: RecordId::Command(id), value });
        ids.insert(key, id);
        groups.insert(&backlog.group);
    }

    let mut pending: HashSet<_> = ids.values().copied().collect();
    if !records.is_empty() {
        let writer = Handle::current().block_on(KeysWriter::connect(&inspector.settings))?;
        let partition = keys_topic::partition(&inspector.settings);
        let start = inspector.with_fetcher(|fetcher| fetcher.log_range(&partition))?.end;
        Handle::current().block_on(writer.write(&records))?;
        if groups.iter().any(|group| inspector.may_have_members(group))
            && let Err(error) = wait_for_tombstones(inspector, start, &mut pending)
        {
            tracing::debug!(%error, "cannot tell whether the commands are applied");
        }
    }
    let outcome = |key| match ids.get(key) {
        None => KeyOutcome::NotBlocked,
        Some(id) if pending.contains(id) => KeyOutcome::Requested,
        Some(_) => KeyOutcome::Applied,
    };
    Ok(keys.iter().map(outcome).collect())
}

/// Reads the keys topic from `position` for a while, and takes each command that gets its tombstone
/// out of `pending`.
fn wait_for_tombstones(
    inspector: &Inspector,
    mut position: i64,
    pending: &mut HashSet<u64>,
) -> Result<()> {
    let partition = keys_topic::partition(&inspector.settings);
    let deadline = Instant::now() + APPLY_TIMEOUT;
    inspector.with_fetcher(|fetcher| {
        while !pending.is_empty() && Instant::now() < deadline {
            thread::sleep(APPLY_CHECK);
            let end = fetcher.log_range(&partition)?.end;
            keys_topic::read(fetcher, &partition, position..end, |record| {
                if let KeysRecord { id: RecordId::Command(id), value: None, .. } = record {
                    pending.remove(&id);
                }
            })?;
            position = end;
        }
        Ok(())
    })
}
