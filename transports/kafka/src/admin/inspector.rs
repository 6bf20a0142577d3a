//! Reads metadata and offsets, and commits, with consumers that join no group. Every call blocks.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext},
    error::{KafkaError, RDKafkaErrorCode as Code},
};
use wirecall_core::{Error, ErrorKind, Result};

use crate::{
    address::Settings,
    client::{ClientCallbacks, Fetcher, config, group_offsets, impl_client_context, watermarks},
    error::{failed, kind},
    offsets::Checkpoint,
    topology::TopicPartition,
};

/// librdkafka needs a client for each group. An address that is not a pattern needs this many.
const MAX_CLIENTS: usize = 4;
/// The timeout of the first request, which sets how soon a refused login is noticed.
const LOGIN_CHECK: Duration = Duration::from_secs(1);

pub(super) struct InspectorContext {
    callbacks: ClientCallbacks,
}

impl_client_context!(InspectorContext);

impl ConsumerContext for InspectorContext {}

type Client = Arc<BaseConsumer<InspectorContext>>;

/// The consumers that an admin uses, one for each group that it looks at.
pub(super) struct Inspector {
    pub(super) settings: Arc<Settings>,
    /// The clients, each with its group. The first has the address's group, and also makes the
    /// requests that need no group.
    clients: Mutex<VecDeque<(String, Client)>>,
    /// The consumer for keys topics, once one has been read.
    fetcher: Mutex<Option<Fetcher>>,
}

impl Inspector {
    /// Creates the first client, and returns once a broker has answered.
    pub(super) fn connect(settings: Arc<Settings>) -> Result<Self> {
        let inspector = Self { settings, clients: Mutex::default(), fetcher: Mutex::default() };
        let (client, known) = (inspector.consumer()?, inspector.settings.delay_topic());
        let deadline = Instant::now() + inspector.settings.connect_timeout;
        let mut wait = LOGIN_CHECK;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let Err(error) = client.fetch_metadata(Some(&known), wait.min(left)) else {
                return Ok(inspector);
            };
            let error = inspector.failed("reach Kafka")(error);
            if left <= wait || !error.is_temporary() {
                return Err(error);
            }
            wait *= 2;
        }
    }

    pub(super) fn consumer(&self) -> Result<Client> {
        self.client_for(&self.settings.group)
    }

    fn client_for(&self, group: &str) -> Result<Client> {
        let mut clients = self.clients.lock();
        if let Some((_, client)) = clients.iter().find(|(name, _)| name == group) {
            return Ok(Arc::clone(client));
        }
        let context =
            InspectorContext { callbacks: ClientCallbacks::new(self.settings.tokens.clone()) };
        let client = config::inspector(&self.settings, group).create_with_context(context);
        let client: Client = Arc::new(client.map_err(failed("start the client"))?);
        drain_events(&client);
        if clients.len() == MAX_CLIENTS {
            clients.remove(1);
        }
        clients.push_back((group.to_owned(), Arc::clone(&client)));
        Ok(client)
    }

    pub(super) fn with_fetcher<T>(
        &self,
        call: impl FnOnce(&mut Fetcher) -> Result<T>,
    ) -> Result<T> {
        let mut slot = self.fetcher.lock();
        let fetcher = match &mut *slot {
            Some(fetcher) => fetcher,
            none => none.insert(Fetcher::new(&self.settings)?),
        };
        fetcher.idle();
        call(fetcher)
    }

    /// Whether `group` may have a member. Only a group of the classic protocol can be known to have
    /// none.
    pub(super) fn may_have_members(&self, group: &str) -> bool {
        let timeout = self.settings.connect_timeout;
        let list =
            self.consumer().ok().and_then(|it| it.fetch_group_list(Some(group), timeout).ok());
        list.is_none_or(|list| list.groups().first().is_none_or(|group| group.state() != "Empty"))
    }

    /// Polls the clients that are not reading, so that they report their errors and renew their
    /// tokens. Polling a client that is reading would take a record from its reader.
    pub(super) fn poll_idle_clients(&self) {
        let is_idle = |client: &Client| client.assignment().is_ok_and(|list| list.count() == 0);
        let clients = self.clients.lock();
        clients
            .iter()
            .map(|(_, client)| client)
            .filter(|client| is_idle(client))
            .for_each(drain_events);
    }

    /// Returns a function that converts a client's error, and adds the cause that librdkafka gave
    /// to the error callback.
    pub(super) fn failed<'a>(&'a self, what: &'a str) -> impl Fn(KafkaError) -> Error + 'a {
        move |error| {
            self.poll_idle_clients();
            let error = failed(what)(error);
            match self.clients.lock().front() {
                Some((_, client)) => client.context().callbacks.add_cause(error),
                None => error,
            }
        }
    }

    /// Lists topics with their partitions: the topic that is `named`, if it exists, or all topics
    /// if none is named.
    pub(super) fn topics(&self, named: Option<&str>) -> Result<Vec<(Arc<str>, Vec<i32>)>> {
        let metadata = self.consumer()?.fetch_metadata(named, self.settings.connect_timeout);
        let mut topics = Vec::new();
        for topic in metadata.map_err(self.failed("reach Kafka"))?.topics() {
            let mut partitions: Vec<_> =
                topic.partitions().iter().map(|entry| entry.id()).collect();
            partitions.sort_unstable();
            match topic.error().map(Code::from) {
                None => topics.push((topic.name().into(), partitions)),
                // `InvalidTopic` means that the name is too long, so no such topic exists.
                Some(Code::UnknownTopicOrPartition | Code::InvalidTopic) => {}
                Some(code) => {
                    let text = format!("cannot use `{}`: {code}", topic.name());
                    return Err(Error::new(kind(code), text));
                }
            }
        }
        topics.sort_unstable();
        Ok(topics)
    }

    pub(super) fn log_ranges(&self, partitions: &[TopicPartition]) -> Result<Vec<Range<i64>>> {
        watermarks::log_ranges(&*self.consumer()?, partitions, self.settings.connect_timeout)
            .map_err(self.failed("ask where the partitions end"))
    }

    /// Returns what `group` has committed for each of `partitions`, in their order.
    pub(super) fn checkpoints(
        &self,
        group: &str,
        partitions: &[TopicPartition],
    ) -> Result<Vec<Option<Checkpoint>>> {
        let what = format!("read the offsets of the group `{group}`");
        let (client, request) = (self.client_for(group)?, watermarks::list_of(partitions));
        let stored = group_offsets::fetch(&client, &request, self.settings.connect_timeout);
        let stored = stored.map_err(self.failed(&what))?;
        let read = |(topic, index): &TopicPartition| {
            let Some(entry) = stored.find_partition(topic, *index) else { return Ok(None) };
            entry.error().map_err(failed(&what))?;
            let Offset::Offset(offset) = entry.offset() else { return Ok(None) };
            Checkpoint::decode(offset, entry.metadata()).map(Some)
        };
        partitions.iter().map(read).collect()
    }

    /// Commits a checkpoint for `group`. The broker accepts a commit from outside only while the
    /// group is empty, so this never overwrites a member's commit.
    pub(super) fn commit(
        &self,
        group: &str,
        partition: &TopicPartition,
        checkpoint: &Checkpoint,
    ) -> Result<()> {
        let what = format!("commit for the group `{group}`");
        let mut list = TopicPartitionList::new();
        let mut entry = list.add_partition(&partition.0, partition.1);
        entry.set_offset(Offset::Offset(checkpoint.offset())).map_err(failed(&what))?;
        entry.set_metadata(checkpoint.encode());
        self.client_for(group)?.commit(&list, CommitMode::Sync).map_err(|error| {
            if error.rdkafka_error_code() != Some(Code::UnknownMemberId) {
                return self.failed(&what)(error);
            }
            let text = format!(
                "cannot remove messages while the group `{group}` has members; stop the workers \
                 and moves on `{}`",
                partition.0
            );
            Error::new(ErrorKind::Refused, text)
        })
    }
}

/// Dropping a consumer is slow, so the clients are dropped on a thread of their own.
impl Drop for Inspector {
    fn drop(&mut self) {
        let clients = (std::mem::take(self.clients.get_mut()), self.fetcher.get_mut().take());
        _ = thread::Builder::new().name("wirecall-kafka".into()).spawn(|| drop(clients));
    }
}

/// Handles a client's pending events. A poll with a zero timeout may return after each event, so
/// this uses a short timeout.
fn drain_events(client: &Client) {
    while client.poll(Duration::from_millis(2)).is_some() {}
}
