//! The tests' fixture: a temporary folder with a SQLite queue, which tests fill and inspect through
//! the library.

use std::{env, fs, path::PathBuf, process::Command, time::Duration};

use tempfile::TempDir;
use tokio::{runtime::Runtime, time::timeout};
use wirecall::{
    DeadLetter, Message, Producer,
    admin::{Queue, Stats},
    transport::{self, Intent, Room, Settlement},
};

use crate::process::{Output, Process, WAIT_LIMIT, until};

pub(crate) const QUEUE: &str = "net.sqlite:q.db#jobs";

/// Shell functions for the tests' scripts. `hold` waits until a file exists or the folder is
/// deleted.
const PRELUDE: &str = r#"hold() { while [ ! -e "$1" ] && [ -e q.db ]; do sleep 0.05; done; }"#;

pub(crate) struct Fixture {
    folder: TempDir,
    runtime: Runtime,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { folder: TempDir::new().unwrap(), runtime }
    }

    /// A command that runs the binary in this folder. `args` is split at spaces, and `Q` stands for
    /// the queue's address.
    pub(crate) fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_wirecall"));
        command.args(args.split_whitespace().map(|arg| if arg == "Q" { QUEUE } else { arg }));
        command.current_dir(&self.folder).env_remove("RUST_LOG").env_remove("CLICOLOR_FORCE");
        let is_tracing = |name: &str| name.starts_with("OTEL_") || name.starts_with("TRACE");
        for (name, _) in env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_tracing)) {
            command.env_remove(name);
        }
        command
    }

    pub(crate) fn start(&self, args: &str) -> Process {
        Process::start(&mut self.command(args))
    }

    pub(crate) fn run(&self, args: &str) -> Output {
        self.start(args).close_stdin().wait()
    }

    /// `wirecall work` with these arguments, on a shell script.
    pub(crate) fn worker(&self, args: &str, script: &str) -> Command {
        let mut command = self.command(&format!("work {args} -- sh -c"));
        command.arg(format!("{PRELUDE}\n{script}"));
        command
    }

    pub(crate) fn work(&self, args: &str, script: &str) -> Process {
        Process::start(&mut self.worker(args, script))
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    /// The finished lines of a file, if it exists.
    pub(crate) fn lines(&self, name: &str) -> Vec<String> {
        let text = fs::read_to_string(self.path(name)).unwrap_or_default();
        text.split_inclusive('\n').filter_map(|l| l.strip_suffix('\n')).map(Into::into).collect()
    }

    #[track_caller]
    pub(crate) fn until_lines(&self, name: &str, count: usize) -> Vec<String> {
        until(&format!("`{name}` has {count} lines"), || self.lines(name).len() >= count);
        self.lines(name)
    }

    pub(crate) fn send(&self, messages: impl IntoIterator<Item = Message>) {
        self.send_to("jobs", messages);
    }

    /// Adds these messages to the queue's dead letters.
    pub(crate) fn add_dead_letters(&self, messages: impl IntoIterator<Item = Message>) {
        self.send([]);
        self.send_to("jobs.dlq", messages);
    }

    pub(crate) fn stats(&self, queue: &str) -> Stats {
        let counting = async { Queue::connect(self.address(queue)).await?.stats().await };
        self.runtime.block_on(counting).unwrap()
    }

    /// Lists every message that waits in a queue. Unlike `take`, this sees all the messages of a
    /// key that has many.
    pub(crate) fn peek(&self, queue: &str) -> Vec<Message> {
        let peeking = async {
            Queue::connect(self.address(queue)).await?.peek(usize::MAX).await?.collect().await
        };
        self.runtime.block_on(peeking).unwrap()
    }

    /// Makes every write to a SQLite file wait, until the result is dropped.
    pub(crate) fn lock(&self, file: &str) -> rusqlite::Connection {
        let connection = rusqlite::Connection::open(self.path(file)).unwrap();
        connection.execute_batch("BEGIN IMMEDIATE").unwrap();
        connection
    }

    pub(crate) fn send_to(&self, queue: &str, messages: impl IntoIterator<Item = Message>) {
        self.runtime.block_on(async {
            let producer = Producer::connect(self.address(queue)).await.unwrap();
            let calls = messages.into_iter().map(|message| producer.send(message).into_future());
            futures_util::future::try_join_all(calls).await.unwrap();
        });
    }

    /// Receives and acknowledges every message that is due in the queue.
    pub(crate) fn take(&self) -> Vec<Message> {
        self.take_from("jobs")
    }

    pub(crate) fn take_bodies(&self) -> Vec<String> {
        self.take().iter().map(|m| String::from_utf8(m.body().to_vec()).unwrap()).collect()
    }

    pub(crate) fn take_dead_letters(&self) -> Vec<DeadLetter> {
        self.take_from("jobs.dlq").into_iter().map(|m| DeadLetter::parse(m).unwrap()).collect()
    }

    #[track_caller]
    pub(crate) fn take_only_dead_letter(&self) -> DeadLetter {
        let [letter] = self.take_dead_letters().try_into().unwrap();
        letter
    }

    /// Sends a marker and receives up to it, so that there is no need to wait to see that the queue
    /// is empty.
    pub(crate) fn take_from(&self, queue: &str) -> Vec<Message> {
        const MARKER: &str = "the-end";
        let taking = async {
            let address = self.address(queue);
            Producer::connect(&address).await?.send(Message::default()).id(MARKER).await?;
            let address = address.parse()?;
            let receiver = transport::find(&address)?.receiver(&address, Intent::default()).await?;
            let mut messages = Vec::<Message>::new();
            while !messages.iter().any(|message| message.id() == Some(MARKER)) {
                let deliveries = receiver.receive(Room::new(1 << 16, 1 << 30)).await?;
                let done: Vec<_> = deliveries.iter().map(|d| Settlement::Done(d.receipt)).collect();
                receiver.settle(&done).await.into_iter().collect::<Result<(), _>>()?;
                messages.extend(deliveries.iter().map(|d| Message::clone(&d.message)));
            }
            receiver.close().await?;
            messages.retain(|message| message.id() != Some(MARKER));
            Ok::<_, wirecall::Error>(messages)
        };
        self.runtime.block_on(async { timeout(WAIT_LIMIT, taking).await }).unwrap().unwrap()
    }

    /// Takes messages as they come, until there are `count`.
    #[track_caller]
    pub(crate) fn until_taken(&self, count: usize) -> Vec<String> {
        let mut bodies = Vec::new();
        until(&format!("{count} messages have come"), || {
            std::thread::sleep(Duration::from_millis(40));
            bodies.extend(self.take_bodies());
            bodies.len() >= count
        });
        bodies
    }

    /// A queue is in `q.db`, unless it is written `FILE#QUEUE`.
    fn address(&self, queue: &str) -> String {
        let (file, queue) = queue.split_once('#').unwrap_or(("q.db", queue));
        format!("net.sqlite:{}#{queue}", self.path(file).display())
    }
}

/// The numbers from 1 to `count`, as text.
pub(crate) fn numbers(count: usize) -> Vec<String> {
    (1..=count).map(|number| number.to_string()).collect()
}

/// Messages whose ids are [`numbers`].
pub(crate) fn numbered(count: usize) -> impl Iterator<Item = Message> {
    numbers(count).into_iter().map(|id| Message::default().with_id(id))
}

pub(crate) fn ids(messages: &[Message]) -> Vec<String> {
    messages.iter().map(|message| message.id().unwrap().into()).collect()
}

/// Adds the fault record that a worker gives a dead letter.
pub(crate) fn with_fault_record(message: Message, reason: &str, error: &str, at: &str) -> Message {
    let record = serde_json::json!({
        "version": 1, "reason": reason, "error": error, "attempts": 5, "source": QUEUE, "at": at,
    });
    message.with_header(transport::header::FAULT, record.to_string())
}
