//! One pass over a queue. All that it has passed stays unacknowledged until it ends.

use std::{cmp::Reverse, collections::VecDeque, mem, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Found, Receipt, Scan, Search, async_trait},
};

use crate::{
    address::Settings,
    connection::Link,
    death,
    hold::{Hold, WINDOW, WINDOW_BYTES},
    intake::{LEAST_BYTE_LIMIT, MAX_GATHERED, SINGLE_ACTIVE_PREFETCH},
    kind::Kind,
    survey::{Stretch, Survey},
    topology::{Count, Queue},
    wire::Incoming,
};

/// The most returned messages, and bytes of them, that are sorted in memory.
const SORTED: u64 = 16_384;
const SORTED_BYTES: usize = 32 << 20;
/// A survey spends windows on a few messages only while it holds fewer than these.
const PROBING_WINDOWS: usize = 20;
/// How long the broker may take to notice that a consumer has gone.
const NOTICE: Duration = Duration::from_secs(2);
/// How long it may take to put back a whole queue.
const RETURN: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(10);

/// The queue that is scanned, on a connection of the scan's own.
pub(crate) struct Site {
    pub(crate) link: Link,
    pub(crate) settings: Arc<Settings>,
    pub(crate) queue: Queue,
    pub(crate) kind: Kind,
    pub(crate) search: Search,
}

impl Site {
    /// The queue's counts, once a consumer that has just gone is no longer among them.
    pub(crate) async fn settled(&self) -> Result<Count> {
        self.until_consumers(0, NOTICE).await
    }

    async fn until_consumers(&self, most: usize, patience: Duration) -> Result<Count> {
        let deadline = Instant::now() + patience;
        loop {
            let count = self.queue.count(&self.link, &self.settings).await?;
            if count.consumers <= most || Instant::now() >= deadline {
                return Ok(count);
            }
            sleep(POLL).await;
        }
    }

    async fn hold(&self) -> Result<Hold> {
        let name = self.queue.name(&self.settings);
        Hold::open(&self.link, &name, &self.kind, self.search.force).await
    }

    /// Closes `hold`, and waits until the queue has its messages back and only `others` consumers.
    async fn give_back(&self, hold: &mut Hold, others: usize) -> Result<()> {
        hold.close().await?;
        if self.until_consumers(others, RETURN).await?.consumers > others {
            let text = "another consumer has begun to take the queue's messages";
            return Err(Error::new(ErrorKind::Connection, text));
        }
        Ok(())
    }

    /// Puts the queue's returned messages back in their first order.
    async fn sort(&self, stretches: &[Stretch]) -> Result<()> {
        let (mut lanes, total) = (Vec::new(), stretches.iter().map(|it| it.messages).sum());
        for &Stretch { lane, messages } in stretches {
            while lanes.len() <= lane {
                lanes.push(self.hold().await?);
            }
            lanes[lane].pass(messages, total).await?;
        }
        let mut others = lanes.iter().map(Hold::windows).sum();
        for lane in &mut lanes {
            others -= lane.windows();
            self.give_back(lane, others).await?;
        }
        Ok(())
    }

    /// How many messages a look may hand back to a quorum queue, for a worker still to be able to
    /// put them in order. That is half of what it gathers, which leaves room for later surveys.
    fn reach(&self) -> Option<(u64, usize)> {
        match self.kind {
            // Dead letters have no worker, wherever they are kept.
            _ if self.search.whole || self.search.force => None,
            Kind::Quorum { single_active: true, .. } => {
                let prefetch = self.settings.prefetch.map_or(SINGLE_ACTIVE_PREFETCH, u16::from);
                Some((prefetch.into(), usize::MAX))
            }
            Kind::Quorum { .. } => Some((MAX_GATHERED as u64 / 2, LEAST_BYTE_LIMIT / 2)),
            _ => None,
        }
    }
}

pub(crate) struct AmqpScan {
    // The connection is cut first: a consumer that is dropped would be cancelled.
    site: Site,
    hold: Hold,
    /// It ends here. That is the count at its start, unless others have taken some.
    total: u64,
    is_alone: bool,
    at_hand: VecDeque<Incoming>,
    has_met_key: bool,
    /// How many must be taken before the close, which would otherwise rotate them.
    returned: u64,
    /// A step has failed or was dropped, so what is held is not known.
    is_broken: bool,
}

impl AmqpScan {
    pub(crate) async fn begin(site: Site, count: Count) -> Result<Self> {
        Ok(Self {
            hold: site.hold().await?,
            site,
            total: count.ready,
            is_alone: count.consumers == 0,
            at_hand: VecDeque::new(),
            has_met_key: false,
            returned: 0,
            is_broken: false,
        })
    }

    fn left(&self) -> u64 {
        self.total - self.hold.taken
    }

    /// How many more it can take within its [reach](Site::reach), unless that is of no concern.
    fn room(&self) -> Option<u64> {
        let (messages, bytes) = self.site.reach()?;
        let room =
            if self.hold.bytes < bytes { messages.saturating_sub(self.hold.taken) } else { 0 };
        (room > 0 || self.has_met_key).then_some(room)
    }

    async fn take(&mut self, size: u64, mut keeps: impl FnMut(&Incoming) -> bool) -> Result<()> {
        let each = |incoming: Incoming| {
            self.has_met_key |= incoming.message.key_bytes().is_some();
            if keeps(&incoming) {
                self.at_hand.push_back(incoming);
            }
        };
        if !self.hold.take(size, each).await? {
            self.total = self.hold.taken;
        }
        Ok(())
    }

    async fn fill(&mut self, most: u64) -> Result<()> {
        if self.hold.taken == 0 && !matches!(self.site.kind, Kind::Classic { .. }) {
            self.gather(most).await?;
        }
        if !self.at_hand.is_empty() || self.left() == 0 {
            return Ok(());
        }
        let size = self.hold.window(most, self.left()).min(self.room().unwrap_or(u64::MAX));
        if size == 0 {
            let text = format!(
                "if more than these {} messages were looked at, a worker that is stopped among \
                 them could run their keys out of order",
                self.hold.taken
            );
            return Err(Error::new(ErrorKind::NeedsForce, text));
        }
        self.take(size, |_| true).await
    }

    /// Takes all the messages that a quorum queue has had back, to show them in order and to leave
    /// them as they were. If they are too many for memory, it sorts the queue and starts again.
    async fn gather(&mut self, most: u64) -> Result<()> {
        // Where deliveries are limited, each message is taken once, and none that is not asked for.
        let is_sparing = self.site.kind.is_limited() || !self.is_alone;
        let enough = if is_sparing && most < WINDOW { most } else { u64::MAX };
        let (mut survey, mut fits, mut has_probed) = (Survey::default(), true, true);
        while !survey.is_complete() && self.left() > 0 && (fits || !is_sparing) {
            let mut size = self.hold.window(u64::MAX, self.left()).min(enough - self.hold.taken);
            if self.site.kind.is_single_active() {
                size = size.min(self.room().unwrap_or(u64::MAX));
            }
            // An earlier survey may have ended where the last window did, or on the next message.
            if fits && self.hold.windows() < PROBING_WINDOWS {
                size = size.min(survey.trail().unwrap_or(if has_probed { u64::MAX } else { 1 }));
                has_probed = !has_probed;
            }
            if size == 0 {
                break;
            }
            let note = |incoming: &Incoming| {
                survey.note(returns(incoming));
                fits
            };
            self.take(size, note).await?;
            fits = self.hold.taken <= SORTED && self.hold.bytes <= SORTED_BYTES;
            if !fits && !is_sparing && !survey.is_complete() && self.left() > 0 {
                self.at_hand.clear();
            }
        }
        if self.at_hand.len() as u64 == self.hold.taken {
            self.at_hand.make_contiguous().sort_by_key(|incoming| Reverse(returns(incoming)));
            return Ok(());
        }
        self.returned = self.hold.taken;
        self.site.give_back(&mut self.hold, 0).await?;
        if let stretches @ [_, _, ..] = &survey.stretches()[..] {
            self.site.sort(stretches).await?;
        }
        self.hold = self.site.hold().await?;
        Ok(())
    }

    /// Starts a step, which must end in [`end_step`](Self::end_step).
    fn start_step(&mut self) -> Result<()> {
        let why = if !self.hold.is_open() {
            "the broker has ended the look, as it does when one outlasts its consumer timeout"
        } else if mem::replace(&mut self.is_broken, true) {
            "the look was interrupted"
        } else {
            return Ok(());
        };
        let text = format!("{why}; what was not removed is still in the queue");
        Err(Error::new(ErrorKind::Connection, text))
    }

    fn end_step(&mut self) {
        self.is_broken = false;
    }
}

/// A message that was never delivered here may carry the count of another queue.
fn returns(incoming: &Incoming) -> u64 {
    if incoming.redelivered { incoming.returns } else { 0 }
}

#[async_trait]
impl Scan for AmqpScan {
    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    async fn next(&mut self, most: usize) -> Result<Vec<Found>> {
        self.start_step()?;
        if self.at_hand.is_empty() && self.left() > 0 {
            self.fill(most as u64).await?;
        }
        self.end_step();
        let (mut found, mut bytes) = (Vec::new(), 0);
        while found.len() < most
            && bytes < WINDOW_BYTES
            && let Some(incoming) = self.at_hand.pop_front()
        {
            bytes += incoming.message.body().len();
            found.push(death::found(incoming));
        }
        Ok(found)
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        self.start_step()?;
        self.hold.ack(receipts.iter().map(|receipt| receipt.0).collect()).await?;
        self.end_step();
        Ok(())
    }

    async fn close(&mut self) -> Result<()> {
        // A rotation of dead letters is left to the next scan, but a worker could not undo this one.
        if self.site.queue == Queue::Main && self.hold.taken < self.returned {
            _ = self.hold.pass(self.returned - self.hold.taken, self.total).await;
        }
        self.hold.close().await?;
        // So that a worker which starts next finds the messages back.
        if self.is_alone {
            _ = self.site.settled().await;
        }
        _ = self.site.link.close().await;
        Ok(())
    }
}

/// The scan of a queue that has nothing to show.
pub(crate) struct Nothing;

#[async_trait]
impl Scan for Nothing {
    fn total(&self) -> Option<u64> {
        Some(0)
    }

    async fn next(&mut self, _: usize) -> Result<Vec<Found>> {
        Ok(Vec::new())
    }

    async fn remove(&mut self, _: &[Receipt]) -> Result<()> {
        Ok(())
    }

    async fn close(&mut self) -> Result<()> {
        Ok(())
    }
}
