use std::time::SystemTime;

use wirecall_core::{
    Error, ErrorKind, Result,
    admin::Stats,
    transport::{Admin, Scan, Search, Sender, async_trait},
};

use crate::{
    address::Settings,
    client::Client,
    scan::{Owner, Shelf, SqsScan},
    sender::SqsSender,
    topology::{self, Queue},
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

    /// Those that exist of our own dead-letter queue and of the one that the redrive policy names.
    async fn dead_letter_queues(&self, main: &Queue) -> Result<Vec<(Settings, Queue, bool)>> {
        let own = self.settings.dead_letters();
        let is_own = |native: &Settings| own.as_ref().is_some_and(|own| own.name == native.name);
        let native = main.redrive_target.as_deref().and_then(|arn| self.settings.of_arn(arn));
        let native = native.filter(|native| !is_own(native));

        let mut found = Vec::new();
        for (settings, is_native) in [(own, false), (native, true)] {
            let Some(settings) = settings else { continue };
            match topology::find(&self.client, &settings).await {
                Ok(queue) => found.push((settings, queue, is_native)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(found)
    }
}

#[async_trait]
impl Admin for SqsAdmin {
    async fn stats(&self) -> Result<Stats> {
        let main = topology::find(&self.client, &self.settings).await?;
        let mut stats = main.counts.clone();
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
        let began = SystemTime::now();
        let needs_force = |text: String| Err(Error::new(ErrorKind::NeedsForce, text));
        let main = topology::find(&self.client, &self.settings).await?;
        let mut shelves = Vec::new();
        if search.dead_letters {
            for (settings, queue, is_native) in self.dead_letter_queues(&main).await? {
                if queue.max_receives.is_some() && !search.force {
                    return needs_force(format!(
                        "`{}` has a redrive policy of its own, and each look counts towards it",
                        settings.name
                    ));
                }
                let owner = Owner { name: self.settings.name.clone(), is_shared: is_native };
                shelves.push(Shelf::new(settings, queue, Some(owner)));
            }
        } else if search.force || (search.removes && main.max_receives.is_none()) {
            shelves.push(Shelf::new(self.settings.clone(), main, None));
        } else {
            return needs_force(
                "SQS shows a message only by delivering it, which costs it an attempt and counts \
                 towards the queue's redrive policy"
                    .into(),
            );
        }
        Ok(Box::new(SqsScan::new(self.client.clone(), shelves, search, began)))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(SqsSender::connect(self.client.clone(), self.settings.clone()).await?))
    }
}
