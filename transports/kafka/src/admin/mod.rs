//! An operator's view of a group: what it has not finished, read from outside.
//!
//! The dead letters are what the dead-letter topic's default group has not finished. So one way of
//! counting and reading serves for both, and a worker on that topic agrees with it.

mod blocking;
mod count;
mod onlooker;
mod reader;
mod removal;
mod scan;
mod sender;
mod survey;

use std::sync::Arc;

use wirecall_core::{
    ErrorKind, Result,
    admin::Stats,
    transport::{Admin, Scan, Search, Sender, async_trait},
};

use self::{blocking::Blocking, onlooker::Onlooker, scan::KafkaScan, sender::GroupSender};
use crate::address::Settings;

pub(crate) struct KafkaAdmin {
    settings: Arc<Settings>,
    onlooker: Blocking<Onlooker>,
}

impl KafkaAdmin {
    pub(crate) async fn connect(settings: Arc<Settings>) -> Result<Self> {
        let shared = Arc::clone(&settings);
        let onlooker = Blocking::new(move || {
            let onlooker = Onlooker::connect(shared)?;
            survey::check_exists(&onlooker)?;
            Ok(onlooker)
        });
        Ok(Self { onlooker: onlooker.await?, settings })
    }
}

#[async_trait]
impl Admin for KafkaAdmin {
    async fn stats(&self) -> Result<Stats> {
        let count = |onlooker: &mut Onlooker| {
            onlooker.wake();
            let tally = |dead_letters| count::tally(onlooker, &survey::of(onlooker, dead_letters)?);
            let (mut stats, waiting) = (Stats::default(), tally(false)?);
            // A checkpoint does not say whether the worker that wrote it still has those records.
            (stats.ready, stats.delayed) = (Some(waiting.ready), Some(waiting.delayed));
            stats.dead = match tally(true) {
                Err(error) if error.kind() == ErrorKind::Denied => None,
                dead => Some(dead?.total()),
            };
            Ok(stats)
        };
        self.onlooker.run(count).await
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        Ok(Box::new(KafkaScan::start(Arc::clone(&self.settings), search).await?))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(GroupSender::connect(&self.settings).await?))
    }
}
