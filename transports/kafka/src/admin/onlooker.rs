//! Consumers that join no group. Every call here blocks.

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
    checkpoint::Checkpoint,
    client::{Witness, witnessed},
    commit, config,
    error::{failed, kind},
    watermarks::{self, Place},
};

/// librdkafka needs a client for each group. This many serve an address that is not a pattern.
const MAX_CLIENTS: usize = 4;
/// How soon a refused login is noticed.
const LOGIN_CHECK: Duration = Duration::from_secs(1);

pub(super) struct Context {
    witness: Witness,
}

witnessed!(Context);

impl ConsumerContext for Context {}

type Client = Arc<BaseConsumer<Context>>;

pub(super) struct Onlooker {
    pub(super) settings: Arc<Settings>,
    /// By their groups. The first is the address's own, and also does all that needs no group.
    clients: Mutex<VecDeque<(String, Client)>>,
}

impl Onlooker {
    /// Returns once a broker has answered.
    pub(super) fn connect(settings: Arc<Settings>) -> Result<Self> {
        let onlooker = Self { settings, clients: Mutex::default() };
        let (client, known) = (onlooker.consumer()?, onlooker.settings.delay_topic());
        let deadline = Instant::now() + onlooker.settings.connect_timeout;
        let mut wait = LOGIN_CHECK;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let Err(error) = client.fetch_metadata(Some(&known), wait.min(left)) else {
                return Ok(onlooker);
            };
            let error = onlooker.failed("reach Kafka")(error);
            if left <= wait || !error.is_temporary() {
                return Err(error);
            }
            wait *= 2;
        }
    }

    pub(super) fn consumer(&self) -> Result<Client> {
        self.client_of(&self.settings.group)
    }

    fn client_of(&self, group: &str) -> Result<Client> {
        let mut clients = self.clients.lock();
        if let Some((_, client)) = clients.iter().find(|(name, _)| name == group) {
            return Ok(Arc::clone(client));
        }
        let context = Context { witness: Witness::new(self.settings.tokens.clone()) };
        let client = config::onlooker(&self.settings, group).create_with_context(context);
        let client: Client = Arc::new(client.map_err(failed("start the client"))?);
        serve_events(&client);
        if clients.len() == MAX_CLIENTS {
            clients.remove(1);
        }
        clients.push_back((group.to_owned(), Arc::clone(&client)));
        Ok(client)
    }

    /// Lets the clients that are not reading report their errors and renew their tokens. A poll of
    /// one that is reading would take a record from its reader.
    pub(super) fn wake(&self) {
        let is_idle = |client: &Client| client.assignment().is_ok_and(|list| list.count() == 0);
        let clients = self.clients.lock();
        clients.iter().map(|(_, client)| client).filter(|one| is_idle(one)).for_each(serve_events);
    }

    /// Turns a client's errors into ours, with the cause that librdkafka has given on the side.
    pub(super) fn failed<'a>(&'a self, what: &'a str) -> impl Fn(KafkaError) -> Error + 'a {
        move |error| {
            self.wake();
            let error = failed(what)(error);
            match self.clients.lock().front() {
                Some((_, client)) => client.context().witness.explain(error),
                None => error,
            }
        }
    }

    /// Each topic with its partitions: the one that is `named`, if it exists, or else all.
    pub(super) fn topics(&self, named: Option<&str>) -> Result<Vec<(Arc<str>, Vec<i32>)>> {
        let metadata = self.consumer()?.fetch_metadata(named, self.settings.connect_timeout);
        let mut topics = Vec::new();
        for topic in metadata.map_err(self.failed("reach Kafka"))?.topics() {
            let mut partitions: Vec<_> = topic.partitions().iter().map(|one| one.id()).collect();
            partitions.sort_unstable();
            match topic.error().map(Code::from) {
                None => topics.push((topic.name().into(), partitions)),
                // None can have a name that is too long.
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

    pub(super) fn logs(&self, places: &[Place]) -> Result<Vec<Range<i64>>> {
        watermarks::logs(&*self.consumer()?, places, self.settings.connect_timeout)
            .map_err(self.failed("ask where the partitions end"))
    }

    /// What `group` has committed for each of `places`, in their order.
    pub(super) fn checkpoints(
        &self,
        group: &str,
        places: &[Place],
    ) -> Result<Vec<Option<Checkpoint>>> {
        let what = format!("read the offsets of the group `{group}`");
        let (client, asked) = (self.client_of(group)?, watermarks::list_of(places));
        let stored = commit::committed(&client, &asked, self.settings.connect_timeout);
        let stored = stored.map_err(self.failed(&what))?;
        let read = |(topic, index): &Place| {
            let Some(entry) = stored.find_partition(topic, *index) else { return Ok(None) };
            entry.error().map_err(failed(&what))?;
            let Offset::Offset(offset) = entry.offset() else { return Ok(None) };
            Checkpoint::decode(offset, entry.metadata()).map(Some)
        };
        places.iter().map(read).collect()
    }

    /// The broker takes a commit from outside only while the group is empty, so this never
    /// overwrites a member's.
    pub(super) fn commit(&self, group: &str, place: &Place, checkpoint: &Checkpoint) -> Result<()> {
        let what = format!("commit for the group `{group}`");
        let mut list = TopicPartitionList::new();
        let mut entry = list.add_partition(&place.0, place.1);
        entry.set_offset(Offset::Offset(checkpoint.offset())).map_err(failed(&what))?;
        entry.set_metadata(checkpoint.encode());
        self.client_of(group)?.commit(&list, CommitMode::Sync).map_err(|error| {
            if error.rdkafka_error_code() != Some(Code::UnknownMemberId) {
                return self.failed(&what)(error);
            }
            let text = format!(
                "cannot remove messages while the group `{group}` has members; stop the workers \
                 and moves on `{}`",
                place.0
            );
            Error::new(ErrorKind::Refused, text)
        })
    }
}

/// A consumer is slow to drop.
impl Drop for Onlooker {
    fn drop(&mut self) {
        let clients = std::mem::take(self.clients.get_mut());
        _ = thread::Builder::new().name("wirecall-kafka".into()).spawn(|| drop(clients));
    }
}

/// A poll with no time to wait may return after each event, so this gives it a little.
fn serve_events(client: &Client) {
    while client.poll(Duration::from_millis(2)).is_some() {}
}
