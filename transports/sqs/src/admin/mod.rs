//! The [`Admin`]: queue statistics, and choosing the queues that a scan reads.

pub(crate) mod queues;
mod scan;
mod source;

use std::time::SystemTime;

use wirecall_core::{
    Bytes, Error, ErrorKind, Result,
    admin::Stats,
    transport::{Admin, BlockedKey, KeyCommand, KeyOutcome, Scan, Search, Sender, async_trait},
};

use self::{
    scan::SqsScan,
    source::{DeadLetterOrigin, ScanSource},
};
use crate::{
    address::Settings,
    client::Client,
    sender::SqsSender,
    topology::{self, QueueInfo},
};

pub(crate) struct SqsAdmin {
    client: Client,
    settings: Settings,
}

impl SqsAdmin {
    pub(crate) async fn connect(client: Client, settings: Settings) -> Result<Self> {
        topology::find(&client, &settings).await?;
        Ok(Self { client, settings })
    }

    /// Returns those of wirecall's dead-letter queue and the redrive policy's target that exist.
    /// The flag is true for the redrive policy's target.
    async fn dead_letter_queues(
        &self,
        main: &QueueInfo,
    ) -> Result<Vec<(Settings, QueueInfo, bool)>> {
        let own = self.settings.dead_letters();
        let is_own = |target: &Settings| own.as_ref().is_some_and(|own| own.name == target.name);
        let target = main.redrive_target.as_deref().and_then(|arn| self.settings.of_arn(arn));
        let target = target.filter(|target| !is_own(target));

        let mut found = Vec::new();
        for (settings, is_redrive_target) in [(own, false), (target, true)] {
            let Some(settings) = settings else { continue };
            match topology::find(&self.client, &settings).await {
                Ok(queue) => found.push((settings, queue, is_redrive_target)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(found)
    }

    /// Fails for a FIFO queue. On a standard queue no key is ever blocked.
    fn check_keys_are_known(&self) -> Result<()> {
        let text = "SQS does not tell which groups of a FIFO queue wait for a retry, and only the \
            worker that received a message can change its wait; the workers' `will retry` log lines \
            name each key, and the key goes on when its message succeeds or is dead-lettered";
        if self.settings.is_fifo() { Err(Error::new(ErrorKind::Unsupported, text)) } else { Ok(()) }
    }
}

#[async_trait]
impl Admin for SqsAdmin {
    async fn stats(&self) -> Result<Stats> {
        let main = topology::find(&self.client, &self.settings).await?;
        let mut stats = main.counts.clone();
        if !self.settings.is_fifo() {
            (stats.blocked_keys, stats.parked) = (Some(0), Some(0));
        }
        stats.dead = match self.dead_letter_queues(&main).await {
            Err(error) if error.kind() == ErrorKind::Denied => None,
            queues => {
                let count = |it: &Stats| Some(it.ready? + it.in_flight?);
                queues?.iter().map(|(_, queue, _)| count(&queue.counts)).sum()
            }
        };
        Ok(stats)
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        let started_at = SystemTime::now();
        let needs_force = |text: String| Err(Error::new(ErrorKind::NeedsForce, text));
        let main = topology::find(&self.client, &self.settings).await?;
        let mut sources = Vec::new();
        if search.dead_letters {
            for (settings, queue, is_redrive_target) in self.dead_letter_queues(&main).await? {
                if queue.max_receives.is_some() && !search.force {
                    return needs_force(format!(
                        "`{}` has a redrive policy of its own, and each look counts towards it",
                        settings.name
                    ));
                }
                let origin = DeadLetterOrigin {
                    name: self.settings.name.clone(),
                    is_shared: is_redrive_target,
                };
                sources.push(ScanSource::new(settings, queue, Some(origin)));
            }
        } else if search.force || (search.removes && main.max_receives.is_none()) {
            sources.push(ScanSource::new(self.settings.clone(), main, None));
        } else {
            return needs_force(
                "SQS shows a message only by delivering it, which costs it an attempt and counts \
                 towards the queue's redrive policy"
                    .into(),
            );
        }
        Ok(Box::new(SqsScan::new(self.client.clone(), sources, search, started_at)))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(SqsSender::connect(self.client.clone(), self.settings.clone()).await?))
    }

    async fn blocked_keys(&self) -> Result<Vec<BlockedKey>> {
        self.check_keys_are_known().map(|()| Vec::new())
    }

    async fn command_keys(&self, _: KeyCommand, keys: &[Bytes]) -> Result<Vec<KeyOutcome>> {
        self.check_keys_are_known().map(|()| vec![KeyOutcome::NotBlocked; keys.len()])
    }
}
