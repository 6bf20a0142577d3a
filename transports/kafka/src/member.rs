//! One consumer in its group, on a thread of its own.
//!
//! It polls whatever the handlers do, so a slow one never costs the membership. When a partition
//! has fetched its share and that does not drain, the partition is paused.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::MutexGuard;
use rdkafka::{
    Message as _, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode as Code},
};
use tokio::sync::oneshot;
use wirecall_core::{Error, ErrorKind, Result, transport::Progress};

use crate::{
    address::Settings,
    book::{Book, Shared},
    client::Witness,
    commit::Committer,
    config,
    error::{failed, stopped},
    lag, native,
    partition::{Fetched, Role},
    raw::{Packer, Raw},
    rebalance::Membership,
    start, topology, wire,
};

/// The most records, and about the most bytes, that are taken from librdkafka under one lock.
const BATCH: usize = 256;
const BATCH_BYTES: usize = 1 << 20;
const POLL: Duration = Duration::from_millis(100);
/// With a partition paused, so that it is resumed promptly.
const QUICK_POLL: Duration = Duration::from_millis(10);
/// A pause throws away all that librdkafka has fetched, so the thread first waits this long for a
/// partition to drain. It stops waiting sooner if the core is hungry and takes nothing.
const DRAIN_WAIT: Duration = Duration::from_secs(1);
const DRAIN_CHECK: Duration = Duration::from_millis(50);

/// Resolves when the consumer has made its last commit and left its group.
pub(crate) type Left = oneshot::Receiver<Result<()>>;

/// Starts a consumer, and returns once its group's coordinator has answered.
pub(crate) async fn join(shared: Arc<Shared>, settings: Arc<Settings>, role: Role) -> Result<Left> {
    let ((tell_joined, joined), (tell_left, left)) = (oneshot::channel(), oneshot::channel());
    let run = move || match Member::connect(shared, settings, role) {
        Ok(member) => {
            _ = tell_joined.send(Ok(()));
            _ = tell_left.send(member.run());
            native::give_back_memory();
        }
        Err(error) => _ = tell_joined.send(Err(error)),
    };
    let spawned = thread::Builder::new().name("wirecall-kafka".into()).spawn(run);
    spawned.map_err(|e| Error::new(ErrorKind::Other, format!("cannot start a thread: {e}")))?;
    joined.await.map_err(|_| stopped("join the group"))??;
    Ok(left)
}

struct Member {
    consumer: BaseConsumer<Membership>,
    shared: Arc<Shared>,
    settings: Arc<Settings>,
    role: Role,
}

/// Consecutive records of one partition.
struct Run {
    topic: String,
    index: i32,
    records: Vec<Fetched>,
}

/// Fails the receiver if a thread of its panics, so that it is never quietly idle.
struct Guard<'a>(&'a Shared);

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.fail(stopped("go on consuming"));
        }
    }
}

impl Member {
    fn connect(shared: Arc<Shared>, settings: Arc<Settings>, role: Role) -> Result<Self> {
        // In one group, the delay topic's partitions would upset the balance of the others.
        let (group, topic) = match role {
            Role::Main => (settings.group.clone(), settings.topic.clone()),
            Role::Delay => (settings.delay_group(), settings.delay_topic()),
        };
        let context = Membership {
            witness: Witness::new(settings.tokens.clone()),
            committer: Committer::new(Arc::clone(&shared), Arc::clone(&settings), role),
        };
        let config = config::consumer(&settings, &group);
        let consumer: BaseConsumer<_> =
            config.create_with_context(context).map_err(failed("start the client"))?;
        if settings.tokens.is_some() {
            // It asks for its first token through a poll.
            _ = consumer.poll(POLL);
        }

        let committer = &consumer.context().committer;
        let what = format!("join the group `{group}`");
        committer.ping(&consumer).map_err(failed(&what))?;
        if role == Role::Main && settings.starts_at_end() {
            start::skip_to_end(&consumer, &settings)?;
        }
        consumer.subscribe(&[&topic]).map_err(failed(&what))?;
        Ok(Self { consumer, shared, settings, role })
    }

    fn run(self) -> Result<()> {
        let committer = &self.consumer.context().committer;
        thread::scope(|scope| {
            let _guard = Guard(&self.shared);
            scope.spawn(|| {
                let _guard = Guard(&self.shared);
                committer.run(&self.consumer);
            });
            if self.role == Role::Main {
                scope.spawn(|| {
                    let _guard = Guard(&self.shared);
                    lag::publish(&self.consumer, &self.shared, &self.settings.address);
                });
            }
            if let Err(error) = self.poll_until_closed() {
                self.shared.fail(self.consumer.context().witness.explain(error));
            }
        });
        committer.commit(&self.consumer).map_err(failed("commit"))
    }

    fn poll_until_closed(&self) -> Result<()> {
        let (patience, mut timeout) = (config::patience(&self.settings), POLL);
        let mut packer = Packer::default();
        loop {
            let runs = self.poll(timeout, &mut packer)?;
            let mut book = self.shared.book.lock();
            if book.closing {
                return Ok(());
            }
            if !runs.is_empty() {
                self.enter(&mut book, runs);
            }
            let (pause, resume) = self.regulate(&mut book);
            timeout = if book.of(self.role).any(|one| one.paused) { QUICK_POLL } else { POLL };
            drop(book);
            if pause.count() + resume.count() > 0 {
                let paused = self.consumer.pause(&pause);
                paused.and(self.consumer.resume(&resume)).map_err(failed("pause or resume"))?;
            }
            if self.consumer.context().committer.silence() > patience {
                let text = format!("the group's coordinator has not answered for {patience:?}");
                return Err(Error::new(ErrorKind::Connection, text));
            }
        }
    }

    /// A rebalance ends the batch, so all of it was fetched under one assignment.
    fn poll(&self, mut timeout: Duration, packer: &mut Packer) -> Result<Vec<Run>> {
        let (mut runs, mut bytes) = (Vec::<Run>::new(), 0);
        for _ in 0..BATCH {
            let record = match self.consumer.poll(std::mem::take(&mut timeout)) {
                Some(Ok(record)) => record,
                Some(Err(error)) if !self.is_passing(&error) => {
                    return Err(failed("go on consuming")(error));
                }
                _ => break,
            };
            let (topic, index) = (record.topic(), record.partition());
            if runs.last().is_none_or(|run| run.index != index || run.topic != topic) {
                runs.push(Run { topic: topic.into(), index, records: Vec::new() });
            }
            let Some(run) = runs.last_mut() else { break };
            let raw = packer.copy(&record);
            bytes += raw.size();
            run.records.push(Fetched { release: self.release(&raw, index), raw, returned: false });
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        Ok(runs)
    }

    /// When a record's stay in the delay topic's partition `index` ends.
    fn release(&self, raw: &Raw, index: i32) -> Progress {
        let mut release = Progress::default();
        if self.role == Role::Delay {
            let stored = raw.timestamp.unwrap_or(0).max(0).cast_unsigned();
            let stay = topology::wait_in(index).as_millis() as u64;
            release.due = wire::progress(raw, true).due.min(stored + stay);
        }
        release
    }

    /// Whether librdkafka gets over an error by itself. With every broker down it would too, but
    /// the endpoint must say that it is not consuming.
    fn is_passing(&self, error: &KafkaError) -> bool {
        match error {
            // Nothing matches the pattern yet.
            KafkaError::MessageConsumption(Code::UnknownTopicOrPartition) => {
                self.role == Role::Main && self.settings.is_pattern()
            }
            KafkaError::MessageConsumption(code) => matches!(
                code,
                Code::BrokerTransportFailure
                    | Code::Resolve
                    | Code::SSL
                    | Code::Authentication
                    | Code::OperationTimedOut
                    | Code::RequestTimedOut
                    | Code::PollExceeded
            ),
            _ => false,
        }
    }

    /// Records of a partition that has just been given up are dropped.
    fn enter(&self, book: &mut Book, runs: Vec<Run>) {
        for Run { topic, index, records } in runs {
            if let Some(partition) = book.of(self.role).find(|one| one.is(self.role, &topic, index))
            {
                records.into_iter().for_each(|fetched| partition.push(fetched));
            }
        }
        self.shared.lendable.notify_waiters();
    }

    /// Gives crowded partitions a chance to drain. Returns those to pause, and those to resume.
    fn regulate(
        &self,
        book: &mut MutexGuard<'_, Book>,
    ) -> (TopicPartitionList, TopicPartitionList) {
        let (role, share) = (self.role, book.share(self.role));
        if book.crowd(role, 1) > 0 {
            let deadline = Instant::now() + DRAIN_WAIT;
            book.crowded[role as usize] = true;
            loop {
                let before = book.crowd(role, 2);
                let waiting = |book: &mut Book| !book.closing && book.crowd(role, 2) > 0;
                let waited = self.shared.drained.wait_while_for(book, waiting, DRAIN_CHECK);
                let stuck = book.hungry && book.crowd(role, 2) == before;
                if !waited.timed_out() || stuck || Instant::now() >= deadline {
                    break;
                }
            }
            book.crowded[role as usize] = false;
        }

        let (mut pause, mut resume) = (TopicPartitionList::new(), TopicPartitionList::new());
        for partition in book.of(role) {
            let paused = partition.has(share, if partition.paused { 2 } else { 1 });
            if paused != std::mem::replace(&mut partition.paused, paused) {
                if paused { &mut pause } else { &mut resume }
                    .add_partition(&partition.topic, partition.index);
            }
        }
        (pause, resume)
    }
}
