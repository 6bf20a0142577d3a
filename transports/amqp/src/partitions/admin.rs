//! The [`Admin`] of a partitioned queue, which combines those of its partitions.

use std::{collections::VecDeque, sync::Arc};

use futures_util::future::{join_all, try_join_all};
use wirecall_core::{
    Bytes, Result,
    admin::Stats,
    transport::{
        Admin, BlockedKey, Found, KeyCommand, KeyOutcome, Receipt, Scan, Search, Sender,
        async_trait,
    },
};

use super::partition_of;
use crate::{address::Settings, admin::AmqpAdmin, sender::AmqpSender, wire};

pub(crate) struct PartitionedAdmin {
    settings: Arc<Settings>,
    partitions: Vec<AmqpAdmin>,
}

impl PartitionedAdmin {
    pub(crate) async fn connect(settings: Settings) -> Result<Self> {
        // One partition connects first, so that a wrong address is diagnosed only once.
        let mut connecting = settings.split().into_iter().map(AmqpAdmin::connect);
        let mut partitions = try_join_all(connecting.next()).await?;
        partitions.extend(try_join_all(connecting).await?);
        Ok(Self { settings: Arc::new(settings), partitions })
    }
}

#[async_trait]
impl Admin for PartitionedAdmin {
    async fn stats(&self) -> Result<Stats> {
        let all = try_join_all(self.partitions.iter().map(Admin::stats)).await?;
        let sum = |count: fn(&Stats) -> Option<u64>| all.iter().map(count).sum();
        let mut stats = Stats::default();
        stats.ready = sum(|it| it.ready);
        stats.in_flight = sum(|it| it.in_flight);
        stats.delayed = sum(|it| it.delayed);
        stats.dead = sum(|it| it.dead);
        stats.blocked_keys = sum(|it| it.blocked_keys);
        stats.parked = sum(|it| it.parked);
        Ok(stats)
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        if search.dead_letters {
            return self.partitions[0].scan(search).await;
        }
        let (mut scans, mut refusal) = (VecDeque::new(), None);
        for opened in join_all(self.partitions.iter().map(|it| it.scan(search.clone()))).await {
            match opened {
                Ok(scan) => scans.push_back(scan),
                Err(error) => refusal = refusal.or(Some(error)),
            }
        }
        let mut chain = ChainedScan { total: scans.iter().map(|scan| scan.total()).sum(), scans };
        if let Some(refusal) = refusal {
            _ = chain.close().await;
            return Err(refusal);
        }
        Ok(Box::new(chain))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(AmqpSender::connect(Arc::clone(&self.settings), wire::encode_copy).await?))
    }

    async fn blocked_keys(&self) -> Result<Vec<BlockedKey>> {
        let lists = try_join_all(self.partitions.iter().map(Admin::blocked_keys)).await?;
        Ok(lists.into_iter().flatten().collect())
    }

    async fn command_keys(&self, command: KeyCommand, keys: &[Bytes]) -> Result<Vec<KeyOutcome>> {
        let mut positions = vec![Vec::new(); self.partitions.len()];
        for (position, key) in keys.iter().enumerate() {
            positions[partition_of(key, self.partitions.len())].push(position);
        }
        let addressed = self.partitions.iter().zip(positions).filter(|(_, it)| !it.is_empty());
        let commands = addressed.map(|(partition, positions)| async move {
            let keys: Vec<_> = positions.iter().map(|&position| keys[position].clone()).collect();
            let outcomes = partition.command_keys(command, &keys).await;
            outcomes.map(|outcomes| positions.into_iter().zip(outcomes))
        });
        let mut outcomes = vec![KeyOutcome::NotBlocked; keys.len()];
        for applied in join_all(commands).await {
            applied?.for_each(|(position, outcome)| outcomes[position] = outcome);
        }
        Ok(outcomes)
    }
}

/// Reads the partitions one after the other, so each key's messages are in order.
struct ChainedScan {
    /// The scans that have not ended. The first made the last batch.
    scans: VecDeque<Box<dyn Scan>>,
    total: Option<u64>,
}

#[async_trait]
impl Scan for ChainedScan {
    fn total(&self) -> Option<u64> {
        self.total
    }

    async fn next(&mut self, most: usize) -> Result<Vec<Found>> {
        while let Some(scan) = self.scans.front_mut() {
            let found = scan.next(most).await?;
            if !found.is_empty() {
                return Ok(found);
            }
            if let Some(mut ended) = self.scans.pop_front() {
                ended.close().await?;
            }
        }
        Ok(Vec::new())
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        match self.scans.front_mut() {
            Some(scan) => scan.remove(receipts).await,
            None => Ok(()),
        }
    }

    async fn close(&mut self) -> Result<()> {
        let closing = self.scans.drain(..).map(|mut scan| async move { scan.close().await });
        join_all(closing).await.into_iter().collect()
    }
}
