//! The cases and their targets. Each is sized to take a second or a few on two cores.

use contest::{
    Broker::{self, Kafka, Memory, RabbitMq, Sqlite, Sqs},
    Load, Task, Variant,
};

use crate::{
    case::{Case, Entry, broker_name, grouped},
    program::Program::{Bare, Ruststream, Shove, Watermill, Wirecall},
    target::{
        Against::{self, BestPeer},
        Figure::{self, Cpu, P99, Rate},
        Target,
    },
};

const BARE: Against = Against::Entry("bare client");
const CEILING: &str = "the handler alone";
const UNGUARDED: &str = "wirecall, crash guard off";
const YIELDING: &str = "wirecall, handler yields once";
const LEAN: &str = "wirecall, buffer of 128";
const LABELLED: &str = "bare client, with wirecall's headers";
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

/// wirecall's entry, and the same for the bare client and each peer.
fn field(ours: Entry) -> Vec<Entry> {
    let mut entries = [Wirecall, Bare, Ruststream, Shove].map(|program| ours.of(program)).to_vec();
    entries.extend((ours.job.broker == RabbitMq).then(|| ours.of(Watermill)));
    entries
}

fn unguarded(ours: &Entry) -> Entry {
    ours.but(UNGUARDED, |entry| entry.job.variant = Variant::Unguarded)
}

fn drain(broker: Broker, messages: u32, lead: Option<f64>) -> Case {
    let ours = Entry::new(broker, Task::Drain, load(messages));
    let mut entries = field(ours.clone());
    if broker == Kafka {
        entries[3] = ours.of(Shove).with_fewer(200_000);
    }
    entries.insert(1, unguarded(&ours));
    if broker == Sqs {
        entries.insert(2, ours.but("wirecall, `polls=8`", |it| it.job.options = "polls=8".into()));
        let asking = "bare client, asking for attributes";
        entries.insert(4, ours.of(Bare).but(asking, |it| it.job.variant = Variant::Labelled));
    } else {
        entries.insert(2, ours.but(YIELDING, |entry| entry.job.variant = Variant::Yielding));
        entries.insert(3, ours.but(LEAN, |entry| entry.job.variant = Variant::Lean));
    }
    let mut targets = vec![Target::new(Rate, 0.95, BARE)];
    targets.extend(lead.map(|lead| Target::new(Rate, lead, BestPeer)));
    targets.extend([Cpu, Figure::Memory].map(|figure| Target::new(figure, 1.0, BestPeer)));
    let title = format!("Drain {} messages: {}", grouped(messages.into()), broker_name(broker));
    case("drain", title, entries, targets)
}

fn with_headers() -> Case {
    let ours = Entry { filler: Wirecall, ..Entry::new(Kafka, Task::Drain, load(1_000_000)) };
    let entries = [Wirecall, Bare, Ruststream].map(|program| ours.of(program)).into();
    let title = "Drain 1,000,000 messages that have wirecall's three headers: Kafka";
    case("headers", title.into(), entries, Vec::new())
}

fn send(broker: Broker, messages: u32, lead: Option<f64>) -> Case {
    let mut entries = field(Entry::new(broker, SEND, load(messages)));
    entries.insert(2, entries[1].but(LABELLED, |entry| entry.job.variant = Variant::Labelled));
    let bare = [BARE, Against::Entry(LABELLED)];
    let mut targets = bare.map(|bare| Target::new(Rate, 0.95, bare)).to_vec();
    targets.extend(lead.map(|lead| Target::new(Rate, lead, BestPeer)));
    targets.push(Target::new(Cpu, 1.0, BestPeer));
    let (count, name) = (grouped(messages.into()), broker_name(broker));
    let title = format!("Send {count} messages from 256 tasks: {name}");
    case("send", title, entries, targets)
}

fn keys(skewed: bool) -> Case {
    let messages = if skewed { 4000 } else { 30_000 };
    let load = Load { keys: 1000, skewed, wait_ms: 5, ..load(messages) };
    let ours = Entry::new(Kafka, Task::Drain, load);
    let entries = vec![
        ours.clone(),
        ours.of(Bare).but(CEILING, |entry| entry.job.variant = Variant::Ceiling),
        ours.of(Bare),
        if skewed { ours.of(Ruststream) } else { ours.of(Ruststream).with_fewer(10_000) },
        ours.of(Shove).with_fewer(400),
    ];
    let share = if skewed { 0.9 } else { 0.95 };
    let targets =
        vec![Target::new(Rate, share, Against::Entry(CEILING)), Target::new(Rate, 3.0, BestPeer)];
    let (kind, title) = match skewed {
        false => ("keys", "1,000 keys in order, 5 ms handler, 64 at once: one Kafka partition"),
        true => ("skew", "The same with skewed keys, and 1% failing once; either target will do"),
    };
    case(kind, title.into(), entries, targets)
}

/// `messages` is for the runs that find the rate.
fn latency((broker, messages): (Broker, u32)) -> Case {
    const AGAIN: &str = "bare client, again";
    let mut entries = field(Entry::new(broker, Task::Latency { rate: 0 }, load(messages)));
    entries.insert(2, entries[1].but(LABELLED, |entry| entry.job.variant = Variant::Labelled));
    entries.insert(2, entries[1].but(AGAIN, |_| {}));
    let target = Target::new(P99, 1.0, BARE);
    let targets = vec![
        target,
        Target::new(P99, 1.0, Against::Entry(LABELLED)),
        Target { label: AGAIN, ..target },
    ];
    let title = format!("Latency at half of peak load: {}", broker_name(broker));
    case("latency", title, entries, targets)
}

fn memory() -> Case {
    let ours = Entry::new(Memory, Task::Drain, Load { small: true, ..load(2_000_000) });
    let targets = vec![Target::new(Cpu, 1.0, Against::Nothing)];
    case("drain", "Drain 2,000,000 small messages: memory".into(), vec![ours], targets)
}

fn sqlite_send() -> Case {
    const PLAIN: &str = "a commit each, write-ahead log";
    const STOCK: &str = "a commit each, SQLite's defaults";
    const BATCHED: &str = "a commit for every 256, write-ahead log";
    let ours = Entry::new(Sqlite, SEND, load(100_000));
    let entries = vec![
        ours.clone(),
        ours.but("wirecall, 1,000 keys", |entry| entry.job.load.keys = 1000),
        ours.of(Bare).but(PLAIN, |entry| entry.job.load.messages = 5000),
        ours.of(Bare).but(STOCK, |entry| {
            (entry.job.load.messages, entry.job.variant) = (1500, Variant::Stock);
        }),
        ours.of(Bare).but(BATCHED, |entry| entry.job.variant = Variant::Batched),
    ];
    let [logged, stock] = [PLAIN, STOCK].map(|it| Target::new(Rate, 20.0, Against::Entry(it)));
    let targets = vec![logged, stock, Target { label: BATCHED, ..logged }];
    case("send", "Send durably from 256 tasks: SQLite".into(), entries, targets)
}

fn sqlite_drain() -> Case {
    let ours = Entry::new(Sqlite, Task::Drain, load(100_000));
    let entries = vec![ours.clone(), unguarded(&ours)];
    case("drain", "Drain 100,000 messages: SQLite".into(), entries, Vec::new())
}

fn tenfold((broker, messages): (Broker, u32)) -> Case {
    const BASE: &str = "the base";
    const BACKLOG: &str = "10 × the backlog";
    const KEYS: &str = "10 × the keys";
    const UNKEYED: &str = "no keys";
    const LONG: &str = "that with 10 × the backlog";
    const WAITING: &str = "no keys, 1 ms handler";
    const WIDE: &str = "that with 10 × the concurrency";
    let mut base = Entry::new(broker, Task::Drain, Load { keys: 1000, ..load(messages) });
    (base.label, base.filler) = (BASE.into(), Wirecall);
    // Only handlers that wait can fill the concurrency.
    let waiting = base.but(WAITING, |entry| {
        entry.job.load =
            Load { messages: messages.min(30_000), keys: 0, wait_ms: 1, ..entry.job.load };
    });
    let mut entries = vec![
        base.clone(),
        base.but(BACKLOG, |entry| entry.job.load.messages *= 10),
        base.but(KEYS, |entry| entry.job.load.keys *= 10),
        waiting.clone(),
        waiting.but(WIDE, |entry| entry.job.concurrency *= 10),
    ];
    if broker == Sqlite {
        let unkeyed = base.but(UNKEYED, |entry| entry.job.load.keys = 0);
        entries.extend([unkeyed.clone(), unkeyed.but(LONG, |entry| entry.job.load.messages *= 10)]);
    }
    let targets = [
        (LONG, Cpu, UNKEYED),
        (BACKLOG, Cpu, BASE),
        (BACKLOG, Figure::Memory, BASE),
        (KEYS, Cpu, BASE),
        (WIDE, Cpu, WAITING),
    ]
    .map(|(label, figure, base)| Target {
        label,
        ..Target::new(figure, 1.2, Against::Entry(base))
    });
    let (count, name) = (grouped(messages.into()), broker_name(broker));
    let title = format!("Ten times {count} messages, 1,000 keys or 64 at once: {name}");
    case("tenfold", title, entries, targets.into())
}

fn workers() -> Case {
    // So that a group has shared out its partitions soon after it forms.
    const BRISK: &str = "heartbeat.interval.ms=100";
    // With the most workers that can have work there.
    let queues = [
        ("SQLite", Sqlite, "", 4),
        ("RabbitMQ", RabbitMq, "", 4),
        ("RabbitMQ, single active", RabbitMq, "single-active=true", 1),
        ("Kafka, 4 partitions", Kafka, BRISK, 4),
        ("Kafka, 2 partitions", Kafka, BRISK, 2),
        ("SQS", Sqs, "", 4),
    ];
    let mut entries = Vec::new();
    for (name, broker, options, most) in queues {
        for workers in [1, 2, 4] {
            let load = Load { wait_ms: 50, ..load(500 * workers.min(most)) };
            let label = format!("{name}: {workers}");
            entries.push(Entry::new(broker, Task::Share, load).but(label, |entry| {
                (entry.workers, entry.partitions) = (workers, most as i32);
                (entry.job.concurrency, entry.job.options) = (16, options.into());
                // Keys spread them evenly over the partitions.
                entry.job.load.keys = if broker == Kafka { load.messages } else { 0 };
            }));
        }
    }
    let title = "1, 2 and 4 workers, each running 16 handlers that wait 50 ms".into();
    Case { name: "workers".into(), title, entries, targets: Vec::new() }
}
