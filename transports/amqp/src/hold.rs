//! A channel that takes exact numbers of messages, and holds them until it closes.
//!
//! Each window is a consumer whose prefetch is that number. Nothing is ever rejected: only a
//! closing channel gives messages back in order on every version and kind of queue.

use std::{collections::BTreeMap, time::Duration};

use futures_util::StreamExt;
use lapin::Consumer;
use tokio::time::timeout;
use wirecall_core::{Error, ErrorKind, Result};

use crate::{
    connection::Link,
    error::failed,
    kind::Kind,
    subscription::Acker,
    wire::{self, Incoming},
};

/// The usual bounds of a window.
pub(crate) const WINDOW: u64 = 1024;
pub(crate) const WINDOW_BYTES: usize = 8 << 20;
/// A window is at most this many times all before it, since those tell the size of messages.
const GROWTH: u64 = 16;
/// A quorum queue takes back the messages of a channel's consumers in the order of their tags only
/// if there are at most 32. This leaves room for those whose last acks are on their way.
const MAX_WINDOWS: usize = 29;
/// With more than these held, windows grow so that the whole queue fits the planned number.
const USUAL_WINDOWS: usize = 12;
/// Fewer than the most, since a caller may cut some short.
const PLANNED_WINDOWS: usize = 26;
/// A window will not fill once the queue has been silent and empty for so many lulls.
const LULLS: u32 = 4;
const LULL: Duration = Duration::from_millis(250);

pub(crate) struct Hold {
    acker: Acker,
    is_classic: bool,
    /// The queue would be deleted when a consumer leaves, so messages are fetched singly.
    fetches: bool,
    force: bool,
    /// The last window's. It stays for as long as it can, so that other scans notice this one.
    consumer: Option<Consumer>,
    consumers: u64,
    /// How many messages each window still holds, by its first tag.
    windows: BTreeMap<u64, u64>,
    has_acked: bool,
    pub(crate) taken: u64,
    pub(crate) bytes: usize,
    largest: usize,
}

impl Hold {
    pub(crate) async fn open(link: &Link, queue: &str, kind: &Kind, force: bool) -> Result<Self> {
        Ok(Self {
            acker: Acker::new(link.channel().await?, queue),
            is_classic: matches!(kind, Kind::Classic { .. }),
            fetches: matches!(kind, Kind::Classic { auto_delete: true, .. }),
            force,
            consumer: None,
            consumers: 0,
            windows: BTreeMap::new(),
            has_acked: false,
            taken: 0,
            bytes: 0,
            largest: 1,
        })
    }

    pub(crate) fn is_open(&self) -> bool {
        self.acker.is_open()
    }

    /// How many windows hold messages. A quorum queue counts each as a consumer.
    pub(crate) fn windows(&self) -> usize {
        self.windows.len()
    }

    /// The size of the next window, if `most` are wanted now and `left` may be in the end.
    pub(crate) fn window(&self, most: u64, left: u64) -> u64 {
        let fitting = (WINDOW_BYTES / self.largest) as u64;
        let mut size = most.min(WINDOW).min(fitting).min(self.taken * GROWTH).max(1);
        if !self.is_classic && self.windows() >= USUAL_WINDOWS {
            let spare = PLANNED_WINDOWS.saturating_sub(self.windows()).max(1);
            size = size.max(left.div_ceil(spare as u64).min(self.taken));
        }
        size.min(left).min(u16::MAX.into())
    }

    /// Takes one window. Returns false if the queue has run out before it was full.
    pub(crate) async fn take(&mut self, size: u64, mut each: impl FnMut(Incoming)) -> Result<bool> {
        if !self.is_classic && !self.force && self.windows() >= MAX_WINDOWS {
            let text = format!(
                "a quorum queue would lose the order of its messages if this look passed more than \
                 these {}",
                self.taken
            );
            return Err(Error::new(ErrorKind::NeedsForce, text));
        }
        if !self.fetches {
            // The old one goes first: a classic queue of 3.10 that hands the single active role to
            // a waiting consumer sends it nothing.
            self.pause().await?;
            self.consumer = Some(self.consume(size.try_into().unwrap_or(u16::MAX)).await?);
        }
        let first = self.taken + 1;
        for _ in 0..size {
            let Some(delivery) = self.next().await? else { return Ok(false) };
            if !self.acker.unacked().deliver(delivery.delivery_tag) {
                return Err(Error::new(ErrorKind::Connection, "a delivery went astray"));
            }
            let size = delivery.data.len() + wire::frame_size(&delivery.properties);
            self.bytes = self.bytes.saturating_add(size);
            (self.taken, self.largest) = (self.taken + 1, self.largest.max(size));
            *self.windows.entry(first).or_default() += 1;
            each(wire::decode(delivery));
        }
        Ok(true)
    }

    /// Takes `count` more, or all that there are, and keeps none of them in memory.
    pub(crate) async fn pass(&mut self, count: u64, total: u64) -> Result<()> {
        let end = self.taken + count;
        while self.taken < end {
            let size = self.window(u64::MAX, total.max(end) - self.taken).min(end - self.taken);
            if !self.take(size, drop).await? {
                break;
            }
        }
        self.pause().await
    }

    async fn consume(&mut self, prefetch: u16) -> Result<Consumer> {
        self.consumers += 1;
        self.acker.consume(self.consumers, prefetch).await
    }

    async fn next(&mut self) -> Result<Option<lapin::message::Delivery>> {
        let Some(consumer) = &mut self.consumer else { return self.acker.fetch().await };
        let mut lulls = 0;
        while lulls < LULLS {
            if let Ok(delivery) = timeout(LULL, consumer.next()).await {
                let ended = "the broker has ended the look; the queue may be deleted";
                let delivery = delivery.ok_or_else(|| Error::new(ErrorKind::Connection, ended))?;
                return delivery.map(Some).map_err(failed("go on looking"));
            }
            lulls = if self.acker.ready().await? == 0 { lulls + 1 } else { 0 };
        }
        Ok(None)
    }

    async fn pause(&mut self) -> Result<()> {
        match self.consumer.take() {
            Some(consumer) => self.acker.cancel(&consumer).await,
            None => Ok(()),
        }
    }

    pub(crate) async fn ack(&mut self, tags: Vec<u64>) -> Result<()> {
        // Otherwise each ack would bring another message.
        self.pause().await?;
        for tag in &tags {
            if let Some((_, held)) = self.windows.range_mut(..=tag).next_back() {
                *held = held.saturating_sub(1);
            }
        }
        self.windows.retain(|_, held| *held > 0);
        self.has_acked = true;
        self.acker.ack(tags).await
    }

    /// Gives back all that is held. It fails only if an ack may not have reached the queue.
    pub(crate) async fn close(&mut self) -> Result<()> {
        if !self.has_acked {
            _ = self.acker.close().await;
            return Ok(());
        }
        // As for a worker: acks that the channel has parked can follow once a consumer is answered.
        let _barrier = if self.is_classic { None } else { Some(self.consume(1).await?) };
        self.acker.ready().await?;
        self.acker.close().await
    }
}
