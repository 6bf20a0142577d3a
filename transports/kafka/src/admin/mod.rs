//! The operator's tools. They read what a group has not finished, without joining the group.
//!
//! The dead letters are the records that the dead-letter topic's default group has not finished. So
//! the same code counts and reads messages and dead letters, and a worker on the dead-letter topic
//! agrees about which are left.

mod blocking;
mod count;
mod inspector;
mod keys;
mod parked;
mod partitions;
mod reader;
mod removal;
mod scan;
mod sender;

use std::sync::Arc;

use wirecall_core::{
    Bytes, ErrorKind, Result,
    admin::Stats,
    transport::{
        Admin, BlockedKey, KeyCommand, KeyOutcome, ListedQueue, Scan, Search, Sender, async_trait,
    },
};

use self::{
    blocking::{Blocking, off_runtime},
    inspector::Inspector,
    scan::KafkaScan,
    sender::GroupSender,
};
use crate::address::{Settings, is_reserved};

pub(crate) struct KafkaAdmin {
    settings: Arc<Settings>,
    inspector: Blocking<Inspector>,
}

impl KafkaAdmin {
    pub(crate) async fn connect(settings: Arc<Settings>) -> Result<Self> {
        let shared = Arc::clone(&settings);
        let inspector = Blocking::new(move || {
            let inspector = Inspector::connect(shared)?;
            partitions::check_exists(&inspector)?;
            Ok(inspector)
        });
        Ok(Self { inspector: inspector.await?, settings })
    }
}

#[async_trait]
impl Admin for KafkaAdmin {
    async fn stats(&self) -> Result<Stats> {
        let read_stats = |inspector: &mut Inspector| {
            inspector.poll_idle_clients();
            let backlogs = partitions::list(inspector, false)?;
            let (mut stats, waiting) = (Stats::default(), count::unfinished(inspector, &backlogs)?);
            // A checkpoint does not say whether its records are still in flight, so they count as
            // ready or delayed.
            (stats.ready, stats.delayed) = (Some(waiting.ready), Some(waiting.delayed));
            let blocked = keys::find(inspector, &backlogs)?;
            stats.blocked_keys = Some(blocked.len() as u64);
            stats.parked = Some(blocked.values().map(|head| head.waiting).sum());
            let dead_letters = partitions::list(inspector, true);
            stats.dead = match dead_letters.and_then(|it| count::unfinished(inspector, &it)) {
                Err(error) if error.kind() == ErrorKind::Denied => None,
                dead => Some(dead?.total()),
            };
            Ok(stats)
        };
        self.inspector.run(read_stats).await
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        Ok(Box::new(KafkaScan::start(Arc::clone(&self.settings), search).await?))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(GroupSender::connect(&self.settings).await?))
    }

    async fn blocked_keys(&self) -> Result<Vec<BlockedKey>> {
        let list = |inspector: &mut Inspector| {
            inspector.poll_idle_clients();
            keys::list(inspector)
        };
        self.inspector.run(list).await
    }

    async fn command_keys(&self, command: KeyCommand, keys: &[Bytes]) -> Result<Vec<KeyOutcome>> {
        let keys = keys.to_vec();
        let apply = move |inspector: &mut Inspector| {
            inspector.poll_idle_clients();
            keys::command(inspector, command, &keys)
        };
        self.inspector.run(apply).await
    }
}

/// Lists the cluster's topics, without wirecall's own and the brokers' internal ones.
pub(crate) async fn queues(settings: Arc<Settings>) -> Result<Vec<ListedQueue>> {
    // Each address keeps the options that reach the cluster. A group belongs to one topic.
    let address = settings.address.to_string();
    let (path, query) = address.split_once('?').unwrap_or((&address, ""));
    let cluster = path.splitn(4, '/').take(3).collect::<Vec<_>>().join("/");
    let is_kept = |option: &&str| !option.is_empty() && !option.starts_with("group=");
    let options = query.split('&').filter(is_kept).collect::<Vec<_>>().join("&");
    let options = if options.is_empty() { options } else { format!("?{options}") };

    let topics = off_runtime(move || Inspector::connect(settings)?.topics(None)).await?;
    let names = topics.into_iter().map(|(name, _)| name);
    let listed = names.filter(|name| !is_reserved(name) && !name.starts_with("__"));
    Ok(listed.map(|name| ListedQueue::new(&*name, format!("{cluster}/{name}{options}"))).collect())
}
