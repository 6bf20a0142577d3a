//! Lists and counts blocked keys, and passes the operator's commands to the workers.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::future::try_join_all;
use tokio::time::{Instant, timeout_at};
use wirecall_core::{
    Bytes, Error, ErrorKind, Result,
    admin::Stats,
    transport::{BlockedKey, KeyCommand, KeyOutcome},
};

use crate::{
    address::Settings,
    connection::AmqpConnection,
    receiver::{
        Republisher,
        parking::{
            now,
            table::{
                Table, accounts_for,
                record::{Command, Entry, Head, Item, Record},
                stream::{self, TableReader},
            },
            writer_id,
        },
    },
    topology::{
        QueueCounts, QueueRole,
        parking::{GROUPS, ParkingQueue},
    },
};

/// How long a command waits for a running worker to apply it.
const APPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// The table of blocked keys, and the queues' counts that tell which of its entries still hold.
pub(super) struct KeysView {
    republisher: Republisher,
    reader: Option<TableReader>,
    main: QueueCounts,
    /// The ready messages in each group's queues, and in the inbox.
    groups: [[u64; 2]; GROUPS],
    inbox: u64,
    has_owner: bool,
    /// Why the table may lack some keys, if it may.
    gap: Option<Error>,
}

impl KeysView {
    pub(super) async fn read(
        connection: &AmqpConnection,
        settings: &Arc<Settings>,
    ) -> Result<Self> {
        let count = async |queue: ParkingQueue| queue.count(connection, settings).await;
        let (main, lock) =
            (QueueRole::Main.count(connection, settings).await?, count(ParkingQueue::Lock).await?);
        let mut view = Self {
            republisher: Republisher::new(Arc::clone(settings)),
            reader: None,
            main,
            groups: Default::default(),
            inbox: 0,
            has_owner: lock.is_some_and(|lock| lock.consumers > 0),
            gap: None,
        };
        let queues: Vec<_> = ParkingQueue::with_messages().filter(|_| lock.is_some()).collect();
        let counting: Vec<_> =
            queues.iter().map(|queue| queue.count(connection, settings)).collect();
        for (queue, counts) in queues.iter().zip(try_join_all(counting).await?) {
            let ready = counts.map_or(0, |counts| counts.ready);
            match *queue {
                ParkingQueue::Parked { group, side } => view.groups[group][side] = ready,
                _ => view.inbox = ready,
            }
        }
        view.gap = view.read_table(connection, settings).await.err();
        Ok(view)
    }

    async fn read_table(&mut self, connection: &AmqpConnection, settings: &Settings) -> Result<()> {
        if !settings.journal {
            let text = "with `journal=false`, workers keep no table of blocked keys";
            return Err(Error::new(ErrorKind::Unsupported, text));
        }
        ParkingQueue::check_name(settings)?;
        if ParkingQueue::Keys.count(connection, settings).await?.is_some() {
            self.reader
                .insert(TableReader::open(settings, &self.republisher).await?)
                .check_version()?;
        }
        // A running owner changes the queues and the table while they are read.
        let listed = self.listed();
        let is_missing = |group: usize| match self.has_owner {
            true => self.reader.is_none() && self.groups[group] != [0, 0],
            false => !accounts_for(listed[group], self.groups[group]),
        };
        if (0..GROUPS).any(is_missing) {
            let text = "the table of blocked keys lacks some parked keys; a worker rebuilds it";
            return Err(Error::new(ErrorKind::NotFound, text));
        }
        Ok(())
    }

    /// How many messages the table counts in each group.
    fn listed(&self) -> [u64; GROUPS] {
        let mut listed = [0; GROUPS];
        for Entry { group, waiting, .. } in self.entries().map(|(_, entry)| entry) {
            group.inspect(|&group| listed[group] += waiting);
        }
        listed
    }

    /// The entries whose messages still exist, as far as the queues tell.
    fn entries(&self) -> impl Iterator<Item = (&Bytes, &Entry)> {
        let now = now();
        let is_current = move |table: &Table, holder, entry: &Entry| match entry.group {
            Some(group) => self.has_owner || self.groups[group] != [0, 0],
            // A running worker would have got the message, and taken its entry over.
            None if self.main.consumers > 0 => !table.is_gone(holder, now),
            None => self.main.ready > 0,
        };
        self.reader.iter().flat_map(move |TableReader { table, .. }| {
            let rows =
                table.rows().filter(move |(_, holder, row)| is_current(table, *holder, &row.entry));
            rows.map(|(key, _, row)| (key, &row.entry))
        })
    }

    /// The head of each blocked key, and how many of its messages wait. If several workers have the
    /// key, a parked head comes first.
    fn heads(&self) -> BTreeMap<&Bytes, (&Head, u64)> {
        let mut heads = BTreeMap::<_, (_, u64)>::new();
        for (key, entry) in self.entries() {
            let Some(head) = &entry.head else { continue };
            let (first, waiting) = heads.entry(key).or_insert((head, 0));
            // One message has two entries while it passes from one holder to the next.
            let is_same = first.fingerprint == head.fingerprint;
            *waiting = if is_same { entry.waiting.max(*waiting) } else { *waiting + entry.waiting };
        }
        heads
    }

    pub(super) fn blocked_keys(&self) -> Result<Vec<BlockedKey>> {
        self.gap.clone().map_or(Ok(()), Err)?;
        let describe = |(key, (head, waiting)): (&Bytes, (&Head, u64))| {
            let mut blocked = BlockedKey::new(key.clone(), head.progress.attempts);
            let due = Duration::from_millis(if head.progress.due == 0 {
                now()
            } else {
                head.progress.due
            });
            (blocked.waiting, blocked.due) =
                (Some(waiting), SystemTime::UNIX_EPOCH.checked_add(due));
            blocked.id = head.id.as_deref().map(str::to_owned);
            blocked.error = head.error.as_deref().map(str::to_owned);
            blocked
        };
        Ok(self.heads().into_iter().map(describe).collect())
    }

    /// Adds the blocked keys to `stats`, which has counted the main queue and the delay tiers.
    pub(super) fn add_to(&self, stats: &mut Stats) {
        // The queues do not count the messages that their owner has fetched.
        let in_group = |(ready, listed): (&[u64; 2], u64)| {
            (ready[0] + ready[1]).max(if self.has_owner { listed } else { 0 })
        };
        let parked = self.inbox + self.groups.iter().zip(self.listed()).map(in_group).sum::<u64>();
        let heads = self.heads();
        let is_parked = |key: &Bytes| {
            let mut rows = self.reader.iter().flat_map(|reader| reader.table.rows_of(key));
            rows.any(|(holder, _)| holder == Entry::PARKED)
        };
        let held = heads.iter().filter(|(key, _)| !is_parked(key));
        let held: u64 = held.map(|(_, (_, waiting))| waiting).sum();
        // With no worker, the messages that one held are ready in the main queue again.
        let unacked = if self.main.consumers > 0 { held } else { 0 };
        let blocked = if self.gap.is_none() { heads.len() as u64 } else { 0 };
        stats.ready = stats.ready.map(|ready| (ready + parked + unacked).saturating_sub(blocked));
        stats.delayed = stats.delayed.map(|delayed| delayed + blocked);
        if self.gap.is_none() {
            (stats.blocked_keys, stats.parked) = (Some(blocked), Some(parked + held));
        }
    }

    pub(super) async fn command(
        &mut self,
        kind: KeyCommand,
        keys: &[Bytes],
    ) -> Result<Vec<KeyOutcome>> {
        self.gap.clone().map_or(Ok(()), Err)?;
        let skips = match kind {
            KeyCommand::Retry => false,
            KeyCommand::Skip => true,
            _ => {
                return Err(Error::new(
                    ErrorKind::Unsupported,
                    format!("RabbitMQ cannot {kind:?}"),
                ));
            }
        };
        let heads = self.heads();
        let command_for = |key| {
            let (head, _) = heads.get(key)?;
            Some(Command { skips, token: head.token, progress: head.progress })
        };
        let commands: Vec<_> = keys.iter().map(|key| (key, command_for(key))).collect();
        let mut pending: Vec<_> =
            commands.iter().filter_map(|&(key, it)| Some((key, it?))).collect();
        let has_worker = self.main.consumers > 0;
        let Some(reader) = self.reader.as_mut().filter(|_| !pending.is_empty()) else {
            return Ok(vec![KeyOutcome::NotBlocked; keys.len()]);
        };

        let (writer, base) = (writer_id(), reader.table.base());
        let items = pending.iter().map(|&(key, command)| Item::Command(key.clone(), command));
        let header = Record { writer, written_at: now(), base, ..Record::default() };
        stream::append(&self.republisher, header, items.collect()).await?;
        let deadline = Instant::now() + APPLY_TIMEOUT;
        loop {
            while pending
                .pop_if(|(key, command)| is_applied(&reader.table, key, *command))
                .is_some()
            {}
            if pending.is_empty() || !has_worker {
                break;
            }
            // The command is stored, so it does not fail if its effect cannot be seen.
            let Ok(Ok(delivery)) = timeout_at(deadline, reader.next()).await else { break };
            _ = reader.apply(&delivery).await;
        }
        let outcome = |(key, command)| match command {
            None => KeyOutcome::NotBlocked,
            Some(it) if has_worker && is_applied(&reader.table, key, it) => KeyOutcome::Applied,
            Some(_) => KeyOutcome::Requested,
        };
        Ok(commands.into_iter().map(outcome).collect())
    }

    pub(super) async fn close(self) {
        if let Some(reader) = self.reader {
            reader.close().await;
        }
    }
}

/// A retry has been applied once its wait has ended, and a skip once its message is gone.
fn is_applied(table: &Table, key: &Bytes, command: Command) -> bool {
    let mut heads = table.rows_of(key).filter_map(|(_, row)| row.entry.head.as_ref());
    !heads.any(
        |head| if command.skips { head.token == command.token } else { command.applies_to(head) },
    )
}
