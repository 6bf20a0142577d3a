//! `wirecall stats`.

use std::time::{Duration, SystemTime};

use tokio::time::{MissedTickBehavior, interval};
use wirecall::admin::{Queue, Stats};

use super::{
    cell, connect, interruptible, json,
    table::{Column, Table},
};
use crate::{
    address,
    failure::Failure,
    signals::Signals,
    stdout::{self, ReaderState},
    terminal,
};

const EXAMPLES: &str = "\
Examples:
  wirecall stats net.amqp://localhost/orders
  wirecall stats net.kafka://localhost/orders --watch
  wirecall stats net.sqlite:queues.db#orders --json | jq -e '.dead == 0'";

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

const WATCH_COLUMNS: &[Column] = &[
    Column { title: "TIME", drop_order: 4, min_width: 20 },
    Column { title: "READY", drop_order: 0, min_width: 20 },
    Column { title: "IN-FLIGHT", drop_order: 2, min_width: 20 },
    Column { title: "DELAYED", drop_order: 3, min_width: 20 },
    Column { title: "DEAD", drop_order: 1, min_width: 20 },
    Column { title: "BLOCKED-KEYS", drop_order: 5, min_width: 20 },
    Column { title: "PARKED", drop_order: 6, min_width: 20 },
];

/// Count a queue's messages: ready, in flight, delayed, dead, and parked in blocked keys
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[arg(help = address::HELP)]
    address: String,

    /// Print a line of JSON, with null for a count that the broker does not tell
    #[arg(long)]
    json: bool,

    /// Count again every second, and through outages, until SIGINT or SIGTERM
    #[arg(long)]
    watch: bool,
}

pub(crate) async fn run(args: Args, mut signals: Signals) -> Result<(), Failure> {
    let queue = connect(&args.address, false, &mut signals).await?;
    let stats = interruptible(queue.stats(), &mut signals).await?;
    if args.watch {
        return tokio::select! {
            () = signals.next() => Ok(()),
            () = stdout::reader_closed() => Ok(()),
            ended = watch(&args, queue, stats) => ended,
        };
    }
    let mut lines = Vec::new();
    if args.json {
        json::push(&mut lines, &stats);
    } else {
        lines = row(&mut Table::new(&WATCH_COLUMNS[1..], terminal::width()), None, stats).into();
    }
    signals.race(stdout::write(lines)).await.ok_or_else(Failure::interrupted)?.map(drop)
}

async fn watch(args: &Args, queue: Queue, first: Stats) -> Result<(), Failure> {
    let mut view = match args.json {
        true => View::Json,
        false if terminal::can_redraw() => View::InPlace { height: 0 },
        false => View::Rows(Table::new(WATCH_COLUMNS, terminal::width())),
    };
    let mut ticks = interval(WATCH_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks.reset();

    let (mut queue, mut latest) = (Some(queue), Ok(first));
    while stdout::write(view.draw(&latest)).await? == ReaderState::Open {
        ticks.tick().await;
        let was_ok = latest.is_ok();
        latest = count(&mut queue, &args.address).await;
        match (&latest, &view) {
            // This view shows the error itself, and a log line would corrupt its drawing.
            (_, View::InPlace { .. }) => {}
            (Err(error), _) if was_ok => tracing::warn!(%error, "cannot count; will try again"),
            (Ok(_), _) if !was_ok => tracing::info!("counting again"),
            _ => {}
        }
    }
    Ok(())
}

/// Fetches the counts. After an error the connection is dropped, and the next call reconnects.
async fn count(connection: &mut Option<Queue>, address: &str) -> wirecall::Result<Stats> {
    let queue = match connection.take() {
        Some(queue) => queue,
        None => Queue::connect(address).await?,
    };
    queue.stats().await.inspect(|_| *connection = Some(queue))
}

/// How `--watch` shows each update.
enum View {
    Json,
    Rows(Table),
    /// Redraws over the previous update, which was `height` lines high.
    InPlace {
        height: usize,
    },
}

impl View {
    fn draw(&mut self, latest: &wirecall::Result<Stats>) -> Vec<u8> {
        let (now, stats) = (Some(SystemTime::now()), latest.clone().unwrap_or_default());
        match self {
            Self::Json => {
                let mut line = Vec::new();
                json::push(&mut line, &stats);
                line
            }
            Self::Rows(table) => row(table, now, stats).into(),
            Self::InPlace { height } => {
                let width = terminal::width();
                let mut frame = row(&mut Table::new(WATCH_COLUMNS, width), now, stats);
                if let Err(error) = latest {
                    let error = cell::escape(error.to_string().as_bytes());
                    frame += &cell::wrap(&error, width.unwrap_or(usize::MAX));
                }
                let up = "\x1b[A".repeat(*height);
                *height = frame.lines().count();
                format!("{up}\r\x1b[J{frame}").into()
            }
        }
    }
}

fn row(table: &mut Table, time: Option<SystemTime>, stats: Stats) -> String {
    let time = time.map(|time| humantime::format_rfc3339_seconds(time).to_string());
    let counts =
        [stats.ready, stats.in_flight, stats.delayed, stats.dead, stats.blocked_keys, stats.parked];
    let counts = counts.map(|count| count.map(|count| count.to_string()).unwrap_or_default());
    table.push(&time.iter().chain(&counts).map(String::as_bytes).collect::<Vec<_>>());
    table.take_page()
}
