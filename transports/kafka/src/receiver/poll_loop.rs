//! The thread that polls one consumer.
//!
//! It keeps polling whatever the handlers do, so a slow handler never costs the consumer its place
//! in the group. To stop fetching, it pauses the partitions whose buffers are full.

use std::{sync::Arc, thread, time::Duration};

use rdkafka::{
    Message as _,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode as Code},
};
use tokio::sync::oneshot;
use wirecall_core::{Error, ErrorKind, Result, transport::Progress};

use super::{
    commit::Committer,
    initial_offsets, lag,
    rebalance::GroupContext,
    shared::SharedState,
    state::{FetchedBatch, FetchedRecord, PauseChanges},
};
use crate::{
    address::Settings,
    client::{ClientCallbacks, config, native, watermarks},
    error::{failed, stopped},
    record::{Packer, RawRecord},
    topology::{self, Role},
    wire,
};

/// The most records, and roughly the most bytes, that are polled before the state is locked to
/// buffer them.
const MAX_POLL_RECORDS: usize = 256;
const MAX_POLL_BYTES: usize = 1 << 20;
const POLL_TIMEOUT: Duration = Duration::from_millis(100);
/// The timeout while a partition is paused, which is short so that the partition is resumed
/// promptly.
const PAUSED_POLL_TIMEOUT: Duration = Duration::from_millis(10);

/// Resolves when the consumer has made its last commit and left its group.
pub(super) type ConsumerExit = oneshot::Receiver<Result<()>>;

/// Starts a consumer on a new thread, and returns once its group's coordinator has answered.
pub(super) async fn spawn(committer: Committer) -> Result<ConsumerExit> {
    let ((joined_sender, joined), (exit_sender, exit)) = (oneshot::channel(), oneshot::channel());
    let run = move || match PollLoop::connect(committer) {
        Ok(poll_loop) => {
            _ = joined_sender.send(Ok(()));
            _ = exit_sender.send(poll_loop.run());
            native::trim_heap();
        }
        Err(error) => _ = joined_sender.send(Err(error)),
    };
    spawn_thread(run)?;
    joined.await.map_err(|_| stopped("join the group"))??;
    Ok(exit)
}

pub(super) fn spawn_thread(run: impl FnOnce() + Send + 'static) -> Result<()> {
    let spawned = thread::Builder::new().name("wirecall-kafka".into()).spawn(run);
    spawned
        .map(drop)
        .map_err(|e| Error::new(ErrorKind::Other, format!("cannot start a thread: {e}")))
}

struct PollLoop {
    consumer: BaseConsumer<GroupContext>,
    shared: Arc<SharedState>,
    settings: Arc<Settings>,
    role: Role,
}

impl PollLoop {
    fn connect(committer: Committer) -> Result<Self> {
        let (shared, settings, role) =
            (Arc::clone(&committer.shared), Arc::clone(&committer.settings), committer.role);
        // The delay topic has its own group. In the main group, its partitions would unbalance the
        // assignment of the others.
        let (group, topic) = match role {
            Role::Main => (settings.group.clone(), settings.topic.clone()),
            Role::Delay => (settings.delay_group(), settings.delay_topic()),
        };
        let context =
            GroupContext { callbacks: ClientCallbacks::new(settings.tokens.clone()), committer };
        let config = config::consumer(&settings, &group);
        let consumer: BaseConsumer<_> =
            config.create_with_context(context).map_err(failed("start the client"))?;
        if settings.tokens.is_some() {
            // The client asks for its first token only when it is polled.
            _ = consumer.poll(POLL_TIMEOUT);
        }

        let committer = &consumer.context().committer;
        let what = format!("join the group `{group}`");
        committer.ping(&consumer).map_err(failed(&what))?;
        if role == Role::Main && settings.starts_at_end() {
            initial_offsets::skip_to_end(&consumer, &settings)?;
        }
        consumer.subscribe(&[&topic]).map_err(failed(&what))?;
        Ok(Self { consumer, shared, settings, role })
    }

    /// Polls until the receiver closes, with the commit and lag threads beside it, and then makes
    /// the last commit.
    fn run(self) -> Result<()> {
        let committer = &self.consumer.context().committer;
        thread::scope(|scope| {
            let Self { consumer, shared, settings, role } = &self;
            shared.fail_on_panic(|| {
                scope.spawn(|| shared.fail_on_panic(|| committer.run(consumer)));
                if *role == Role::Main {
                    let report_lag =
                        || lag::report_until_closed(consumer, shared, &settings.address);
                    scope.spawn(move || shared.fail_on_panic(report_lag));
                }
                if let Err(error) = self.poll_until_closed() {
                    shared.fail(consumer.context().callbacks.add_cause(error));
                }
            });
        });
        committer.commit_finally(&self.consumer, true, || ()).0
    }

    fn poll_until_closed(&self) -> Result<()> {
        let (limit, mut timeout) = (config::coordinator_timeout(&self.settings), POLL_TIMEOUT);
        let mut packer = Packer::default();
        loop {
            let batches = self.poll(timeout, &mut packer)?;
            let Some(changes) = self.shared.buffer(self.role, batches) else { return Ok(()) };
            timeout = if changes.any_paused { PAUSED_POLL_TIMEOUT } else { POLL_TIMEOUT };
            self.pause_and_resume(&changes)?;
            if self.consumer.context().committer.time_since_response() > limit {
                let text = format!("the group's coordinator has not answered for {limit:?}");
                return Err(Error::new(ErrorKind::Connection, text));
            }
        }
    }

    /// Takes the records that librdkafka has ready. A rebalance ends the polling, so all of the
    /// records were fetched under one assignment.
    fn poll(&self, mut timeout: Duration, packer: &mut Packer) -> Result<Vec<FetchedBatch>> {
        let (mut batches, mut bytes) = (Vec::<FetchedBatch>::new(), 0);
        for _ in 0..MAX_POLL_RECORDS {
            let record = match self.consumer.poll(std::mem::take(&mut timeout)) {
                Some(Ok(record)) => record,
                Some(Err(error)) if !self.is_transient(&error) => {
                    return Err(failed("go on consuming")(error));
                }
                _ => break,
            };
            let (topic, index) = (record.topic(), record.partition());
            if batches.last().is_none_or(|batch| batch.index != index || batch.topic != topic) {
                batches.push(FetchedBatch { topic: topic.into(), index, records: Vec::new() });
            }
            let Some(batch) = batches.last_mut() else { break };
            let raw = packer.copy(&record);
            bytes += raw.size();
            let not_before = self.not_before(&raw, index);
            batch.records.push(FetchedRecord::new(raw, not_before));
            if bytes >= MAX_POLL_BYTES {
                break;
            }
        }
        Ok(batches)
    }

    /// When a record of partition `index` may be delivered. In the delay topic, that is when the
    /// record is due or has waited for its tier's time, whichever is first.
    fn not_before(&self, raw: &RawRecord, index: i32) -> Progress {
        let mut not_before = Progress::default();
        if self.role == Role::Delay {
            let stored = raw.timestamp.unwrap_or(0).max(0).cast_unsigned();
            let tier_wait = topology::tier_wait(index).as_millis() as u64;
            not_before.due = wire::progress(raw, true).due.min(stored + tier_wait);
        }
        not_before
    }

    /// Whether librdkafka recovers from an error by itself. It would also recover when every broker
    /// is down, but the endpoint must then report that it is not consuming.
    fn is_transient(&self, error: &KafkaError) -> bool {
        match error {
            // No topic matches the pattern yet.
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

    fn pause_and_resume(&self, PauseChanges { pause, resume, .. }: &PauseChanges) -> Result<()> {
        if pause.is_empty() && resume.is_empty() {
            return Ok(());
        }
        let paused = self.consumer.pause(&watermarks::list_of(pause));
        let resumed = self.consumer.resume(&watermarks::list_of(resume));
        paused.and(resumed).map_err(failed("pause or resume"))
    }
}
