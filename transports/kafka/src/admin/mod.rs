//! The operator's tools. They read what a group has not finished, without joining the group.
//!
//! The dead letters are the records that the dead-letter topic's default group has not finished. So
//! the same code counts and reads messages and dead letters, and a worker on the dead-letter topic
//! agrees about which are left.

mod blocking;
mod count;
mod inspector;
mod partitions;
mod reader;
mod removal;
mod scan;
mod sender;

use std::sync::Arc;

use wirecall_core::{
    ErrorKind, Result,
    admin::Stats,
    transport::{Admin, Scan, Search, Sender, async_trait},
};

use self::{blocking::Blocking, inspector::Inspector, scan::KafkaScan, sender::GroupSender};
use crate::address::Settings;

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
            let count = |dead_letters| {
                count::unfinished(inspector, &partitions::list(inspector, dead_letters)?)
            };
            let (mut stats, waiting) = (Stats::default(), count(false)?);
            // A checkpoint does not say whether its records are still in flight, so they count as
            // ready or delayed.
            (stats.ready, stats.delayed) = (Some(waiting.ready), Some(waiting.delayed));
            stats.dead = match count(true) {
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
}
