//! The cases and their targets. Each is sized to take a second or a few on two cores.

use harness::{
    Blocked,
    Broker::{self, Kafka, Memory, RabbitMq, Sqlite, Sqs},
    Load, Task, Variant,
};

use crate::{
    case::{Case, Entry, broker_name, with_commas},
    subject::Subject::{Bare, Ruststream, Shove, Watermill, Wirecall},
    target::{
        Baseline::{self, BestPeer},
        Metric::{self, Cpu, P99, Rate},
        Target,
    },
};

const BARE: Baseline = Baseline::Entry("bare client");
const HANDLER_ONLY: &str = "the handler alone";
const NO_CRASH_GUARD: &str = "wirecall, crash guard off";
const YIELDING: &str = "wirecall, handler yields once";
const SMALL_BUFFER: &str = "wirecall, buffer of 128";
const WITH_HEADERS: &str = "bare client, with wirecall's headers";
const SEND: Task = Task::Send { tasks: 256 };

pub fn all() -> Vec<Case> {
    let mut cases = vec![
        drain(RabbitMq, 50_000, Some(1.4)),
        drain(Kafka, 1_000_000, Some(1.1)),
        drain(Sqs, 4000, None),
        send(RabbitMq, 25_000, None),
        send(Kafka, 250_000, Some(1.15)),
        send(Sqs, 6000, None),
        keys(false),
        keys(true),
        with_headers(),
    ];
    cases.extend([(RabbitMq, 50_000), (Kafka, 500_000), (Sqlite, 100_000)].map(blocked));
    cases.extend([(RabbitMq, 25_000), (Kafka, 250_000), (Sqs, 3000)].map(latency));
    cases.extend([memory(), sqlite_send(), sqlite_drain()]);
    cases.extend([(Sqlite, 15_000), (RabbitMq, 10_000), (Kafka, 150_000)].map(tenfold));
    cases.push(workers());
    cases
}

fn load(messages: u32) -> Load {
    Load { messages, ..Load::default() }
}

fn case(kind: &str, title: String, entries: Vec<Entry>, targets: Vec<Target>) -> Case {
    let name = format!("{kind}-{}", broker_name(entries[0].job.broker).to_lowercase());
    Case { name, title, entries, targets }
}

/// Returns wirecall's entry, followed by a copy for the bare client and for each peer.
fn all_subjects(ours: Entry) -> Vec<Entry> {
    let mut entries =
        [Wirecall, Bare, Ruststream, Shove].map(|subject| ours.for_subject(subject)).to_vec();
    entries.extend((ours.job.broker == RabbitMq).then(|| ours.for_subject(Watermill)));
    entries
}

fn without_crash_guard(ours: &Entry) -> Entry {
    ours.modified(NO_CRASH_GUARD, |entry| entry.job.variant = Variant::NoCrashGuard)
}

fn drain(broker: Broker, messages: u32, peer_ratio: Option<f64>) -> Case {
    let ours = Entry::new(broker, Task::Drain, load(messages));
    let mut entries = all_subjects(ours.clone());
    if broker == Kafka {
        entries[3] = ours.for_subject(Shove).with_messages(200_000);
    }
    entries.insert(1, without_crash_guard(&ours));
    if broker == Sqs {
        entries.insert(
            2,
            ours.modified("wirecall, `polls=8`", |it| it.job.options = "polls=8".into()),
        );
        let asking = "bare client, asking for attributes";
        entries.insert(
            4,
            ours.for_subject(Bare).modified(asking, |it| it.job.variant = Variant::WithHeaders),
        );
    } else {
        entries.insert(2, ours.modified(YIELDING, |entry| entry.job.variant = Variant::Yielding));
        entries.insert(
            3,
            ours.modified(SMALL_BUFFER, |entry| entry.job.variant = Variant::SmallBuffer),
        );
    }
    let mut targets = vec![Target::new(Rate, 0.95, BARE)];
    targets.extend(peer_ratio.map(|peer_ratio| Target::new(Rate, peer_ratio, BestPeer)));
    targets.extend([Cpu, Metric::Memory].map(|metric| Target::new(metric, 1.0, BestPeer)));
    let title = format!("Drain {} messages: {}", with_commas(messages.into()), broker_name(broker));
    case("drain", title, entries, targets)
}

fn with_headers() -> Case {
    let ours =
        Entry { backlog_sender: Wirecall, ..Entry::new(Kafka, Task::Drain, load(1_000_000)) };
    let entries = [Wirecall, Bare, Ruststream].map(|subject| ours.for_subject(subject)).into();
    let title = "Drain 1,000,000 messages that have wirecall's three headers: Kafka";
    case("headers", title.into(), entries, Vec::new())
}

fn send(broker: Broker, messages: u32, peer_ratio: Option<f64>) -> Case {
    let mut entries = all_subjects(Entry::new(broker, SEND, load(messages)));
    entries.insert(
        2,
        entries[1].modified(WITH_HEADERS, |entry| entry.job.variant = Variant::WithHeaders),
    );
    let bare = [BARE, Baseline::Entry(WITH_HEADERS)];
    let mut targets = bare.map(|bare| Target::new(Rate, 0.95, bare)).to_vec();
    targets.extend(peer_ratio.map(|peer_ratio| Target::new(Rate, peer_ratio, BestPeer)));
    targets.push(Target::new(Cpu, 1.0, BestPeer));
    let (count, name) = (with_commas(messages.into()), broker_name(broker));
    let title = format!("Send {count} messages from 256 tasks: {name}");
    case("send", title, entries, targets)
}

fn keys(skewed: bool) -> Case {
    let messages = if skewed { 4000 } else { 30_000 };
    let load = Load { keys: 1000, skewed, wait_ms: 5, ..load(messages) };
    let ours = Entry::new(Kafka, Task::Drain, load);
    let entries = vec![
        ours.clone(),
        ours.for_subject(Bare)
            .modified(HANDLER_ONLY, |entry| entry.job.variant = Variant::HandlerOnly),
        ours.for_subject(Bare),
        if skewed {
            ours.for_subject(Ruststream)
        } else {
            ours.for_subject(Ruststream).with_messages(10_000)
        },
        ours.for_subject(Shove).with_messages(400),
    ];
    let share = if skewed { 0.9 } else { 0.95 };
    let targets = vec![
        Target::new(Rate, share, Baseline::Entry(HANDLER_ONLY)),
        Target::new(Rate, 3.0, BestPeer),
    ];
    let (kind, title) = match skewed {
        false => ("keys", "1,000 keys in order, 5 ms handler, 64 at once: one Kafka partition"),
        true => ("skew", "The same with skewed keys, and 1% failing once; either target will do"),
    };
    case(kind, title.into(), entries, targets)
}

/// The rates count only the messages of the healthy keys.
fn blocked((broker, messages): (Broker, u32)) -> Case {
    const NONE: &str = "no blocked key";
    const BACKLOG: &str = "one key's backlog of the same size, already parked";
    const MANY_KEYS: &str = "10,000 keys of 3 messages, already parked";
    const PARKING: &str = "while parking one message in ten";
    let mut base = Entry::new(broker, Task::Drain, Load { keys: 1000, ..load(messages) });
    (base.label, base.backlog_sender) = (NONE.into(), Wirecall);
    let (mut entries, mut targets) = (vec![base.clone()], Vec::new());
    for (label, blocked) in [
        (BACKLOG, Blocked::Parked { keys: 1, length: messages }),
        (MANY_KEYS, Blocked::Parked { keys: 10_000, length: 3 }),
        (PARKING, Blocked::Interleaved { one_in: 10 }),
    ] {
        entries.push(base.modified(label, |entry| entry.job.load.blocked = Some(blocked)));
        targets.push(Target { label, ..Target::new(Rate, 0.8, Baseline::Entry(NONE)) });
    }
    let (count, name) = (with_commas(messages.into()), broker_name(broker));
    let title = format!("Drain {count} messages of 1,000 healthy keys past blocked keys: {name}");
    case("blocked", title, entries, targets)
}

/// `messages` sizes the calibration runs, which find the rate to send at.
fn latency((broker, messages): (Broker, u32)) -> Case {
    const AGAIN: &str = "bare client, again";
    let mut entries = all_subjects(Entry::new(broker, Task::Latency { rate: 0 }, load(messages)));
    entries.insert(
        2,
        entries[1].modified(WITH_HEADERS, |entry| entry.job.variant = Variant::WithHeaders),
    );
    entries.insert(2, entries[1].modified(AGAIN, |_| {}));
    let target = Target::new(P99, 1.0, BARE);
    let targets = vec![
        target,
        Target::new(P99, 1.0, Baseline::Entry(WITH_HEADERS)),
        Target { label: AGAIN, ..target },
    ];
    let title = format!("Latency at half of peak load: {}", broker_name(broker));
    case("latency", title, entries, targets)
}

fn memory() -> Case {
    let ours = Entry::new(Memory, Task::Drain, Load { small: true, ..load(2_000_000) });
    let targets = vec![Target::new(Cpu, 1.0, Baseline::Nothing)];
    case("drain", "Drain 2,000,000 small messages: memory".into(), vec![ours], targets)
}

fn sqlite_send() -> Case {
    const WAL: &str = "a commit each, write-ahead log";
    const DEFAULT_JOURNAL: &str = "a commit each, SQLite's defaults";
    const BATCHED: &str = "a commit for every 256, write-ahead log";
    let ours = Entry::new(Sqlite, SEND, load(100_000));
    let entries = vec![
        ours.clone(),
        ours.modified("wirecall, 1,000 keys", |entry| entry.job.load.keys = 1000),
        ours.for_subject(Bare).modified(WAL, |entry| entry.job.load.messages = 5000),
        ours.for_subject(Bare).modified(DEFAULT_JOURNAL, |entry| {
            (entry.job.load.messages, entry.job.variant) = (1500, Variant::DefaultJournal);
        }),
        ours.for_subject(Bare).modified(BATCHED, |entry| entry.job.variant = Variant::Batched),
    ];
    let [wal, default_journal] =
        [WAL, DEFAULT_JOURNAL].map(|it| Target::new(Rate, 20.0, Baseline::Entry(it)));
    let targets = vec![wal, default_journal, Target { label: BATCHED, ..wal }];
    case("send", "Send durably from 256 tasks: SQLite".into(), entries, targets)
}

fn sqlite_drain() -> Case {
    let ours = Entry::new(Sqlite, Task::Drain, load(100_000));
    let entries = vec![ours.clone(), without_crash_guard(&ours)];
    case("drain", "Drain 100,000 messages: SQLite".into(), entries, Vec::new())
}

fn tenfold((broker, messages): (Broker, u32)) -> Case {
    const BASE: &str = "the base";
    const BACKLOG: &str = "10 × the backlog";
    const KEYS: &str = "10 × the keys";
    const UNKEYED: &str = "no keys";
    const UNKEYED_BACKLOG: &str = "that with 10 × the backlog";
    const WAITING: &str = "no keys, 1 ms handler";
    const CONCURRENCY: &str = "that with 10 × the concurrency";
    let mut base = Entry::new(broker, Task::Drain, Load { keys: 1000, ..load(messages) });
    (base.label, base.backlog_sender) = (BASE.into(), Wirecall);
    // Only handlers that wait can fill the concurrency.
    let waiting = base.modified(WAITING, |entry| {
        entry.job.load =
            Load { messages: messages.min(30_000), keys: 0, wait_ms: 1, ..entry.job.load };
    });
    let mut entries = vec![
        base.clone(),
        base.modified(BACKLOG, |entry| entry.job.load.messages *= 10),
        base.modified(KEYS, |entry| entry.job.load.keys *= 10),
        waiting.clone(),
        waiting.modified(CONCURRENCY, |entry| entry.job.concurrency *= 10),
    ];
    if broker == Sqlite {
        let unkeyed = base.modified(UNKEYED, |entry| entry.job.load.keys = 0);
        entries.extend([
            unkeyed.clone(),
            unkeyed.modified(UNKEYED_BACKLOG, |entry| entry.job.load.messages *= 10),
        ]);
    }
    let targets = [
        (UNKEYED_BACKLOG, Cpu, UNKEYED),
        (BACKLOG, Cpu, BASE),
        (BACKLOG, Metric::Memory, BASE),
        (KEYS, Cpu, BASE),
        (CONCURRENCY, Cpu, WAITING),
    ]
    .map(|(label, metric, base)| Target {
        label,
        ..Target::new(metric, 1.2, Baseline::Entry(base))
    });
    let (count, name) = (with_commas(messages.into()), broker_name(broker));
    let title = format!("Ten times {count} messages, 1,000 keys or 64 at once: {name}");
    case("tenfold", title, entries, targets.into())
}

fn workers() -> Case {
    // With a fast heartbeat, a consumer group assigns its partitions soon after it forms.
    const FAST_HEARTBEAT: &str = "heartbeat.interval.ms=100";
    // The last number is the most workers that the queue can keep busy.
    let queues = [
        ("SQLite", Sqlite, "", 4),
        ("RabbitMQ", RabbitMq, "", 4),
        ("RabbitMQ, single active", RabbitMq, "single-active=true", 1),
        ("Kafka, 4 partitions", Kafka, FAST_HEARTBEAT, 4),
        ("Kafka, 2 partitions", Kafka, FAST_HEARTBEAT, 2),
        ("SQS", Sqs, "", 4),
    ];
    let mut entries = Vec::new();
    for (name, broker, options, max_workers) in queues {
        for workers in [1, 2, 4] {
            let load = Load { wait_ms: 50, ..load(500 * workers.min(max_workers)) };
            let label = format!("{name}: {workers}");
            entries.push(Entry::new(broker, Task::ScaleOut, load).modified(label, |entry| {
                (entry.workers, entry.partitions) = (workers, max_workers as i32);
                (entry.job.concurrency, entry.job.options) = (16, options.into());
                // Keys spread the messages evenly over the partitions.
                entry.job.load.keys = if broker == Kafka { load.messages } else { 0 };
            }));
        }
    }
    let title = "1, 2 and 4 workers, each running 16 handlers that wait 50 ms".into();
    Case { name: "workers".into(), title, entries, targets: Vec::new() }
}
