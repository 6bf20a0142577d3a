//! `wirecall stats`.

use std::time::{Duration, SystemTime};

use tokio::time::{MissedTickBehavior, interval};
use wirecall::admin::{Queue, Stats};

use super::{
    cell, connect, json, prepare,
    table::{Column, Table},
};
use crate::{
    address,
    failure::Failure,
    signals::Signals,
    stdout::{self, Reader},
    terminal,
};

const EXAMPLES: &str = "\
Examples:
  wirecall stats net.amqp://localhost/orders
  wirecall stats net.kafka://localhost/orders --watch
  wirecall stats net.sqlite:queues.db#orders --json | jq -e '.dead == 0'";

const TICK: Duration = Duration::from_secs(1);

const WATCHED: &[Column] = &[
    Column { title: "TIME", rank: 4, least: 20 },
    Column { title: "READY", rank: 0, least: 20 },
    Column { title: "IN-FLIGHT", rank: 2, least: 20 },
    Column { title: "DELAYED", rank: 3, least: 20 },
    Column { title: "DEAD", rank: 1, least: 20 },
];

/// Count a queue's messages: ready, in flight, delayed and dead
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
    let stats = prepare(queue.stats(), &mut signals).await?;
    if args.watch {
        return tokio::select! {
            () = signals.next() => Ok(()),
            () = stdout::reader_left() => Ok(()),
            ended = watch(&args, queue, stats) => ended,
        };
    }
    let mut lines = Vec::new();
    if args.json {
        json::push(&mut lines, &stats);
    } else {
        lines = row(&mut Table::new(&WATCHED[1..], terminal::width()), None, stats).into();
    }
    signals.race(stdout::write(lines)).await.ok_or_else(Failure::interrupted)?.map(drop)
}

async fn watch(args: &Args, queue: Queue, first: Stats) -> Result<(), Failure> {
    let mut view = match args.json {
        true => View::Json,
        false if terminal::can_redraw() => View::InPlace { height: 0 },
        false => View::Rows(Table::new(WATCHED, terminal::width())),
    };
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks.reset();

    let (mut queue, mut counted) = (Some(queue), Ok(first));
    while stdout::write(view.draw(&counted)).await? == Reader::Reads {
        ticks.tick().await;
        let was_well = counted.is_ok();
        counted = count(&mut queue, &args.address).await;
        match (&counted, &view) {
            // It shows the error itself, and a log line would break up its drawing.
            (_, View::InPlace { .. }) => {}
            (Err(error), _) if was_well => tracing::warn!(%error, "cannot count; will try again"),
            (Ok(_), _) if !was_well => tracing::info!("counting again"),
            _ => {}
        }
    }
    Ok(())
}

/// Keeps the connection only while it works.
async fn count(kept: &mut Option<Queue>, address: &str) -> wirecall::Result<Stats> {
    let queue = match kept.take() {
        Some(queue) => queue,
        None => Queue::connect(address).await?,
    };
    queue.stats().await.inspect(|_| *kept = Some(queue))
}

/// How each tick of a watch is shown.
enum View {
    Json,
    Rows(Table),
    /// Over the last one, which had so many lines.
    InPlace {
        height: usize,
    },
}

impl View {
    fn draw(&mut self, counted: &wirecall::Result<Stats>) -> Vec<u8> {
        let (now, stats) = (Some(SystemTime::now()), counted.clone().unwrap_or_default());
        match self {
            Self::Json => {
                let mut line = Vec::new();
                json::push(&mut line, &stats);
                line
            }
            Self::Rows(table) => row(table, now, stats).into(),
            Self::InPlace { height } => {
                let width = terminal::width();
                let mut frame = row(&mut Table::new(WATCHED, width), now, stats);
                if let Err(error) = counted {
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
    let counts = [stats.ready, stats.in_flight, stats.delayed, stats.dead];
    let counts = counts.map(|count| count.map(|count| count.to_string()).unwrap_or_default());
    table.push(&time.iter().chain(&counts).map(String::as_bytes).collect::<Vec<_>>());
    table.take_page()
}
