//! The fault suite's long run, and the worker that every run starts. See `scripts/faults`.

use std::env;
use std::process::ExitCode;

use clap::{Args, Parser, value_parser};
use wirecall::BoxError;
use wirecall_integration_tests::faults::{
    self, BlockedKeys, Broker, Guarantee, Plan, Report, Violation,
};

/// The default number of messages and concurrency. The SQS emulator stops responding under a higher
/// load than `SQS_LOAD`.
const LOAD: (u32, u32) = (1_000_000, 128);
const SQS_LOAD: (u32, u32) = (10_000, 32);

#[derive(Parser)]
enum Command {
    /// Runs workers under faults, and audits what became of each message
    Run(Options),
    #[command(hide = true)]
    Work { config: String },
}

#[derive(Args)]
struct Options {
    /// The brokers to run on, one after another
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "sqlite,rabbitmq,rabbitmq-partitioned,kafka,sqs"
    )]
    broker: Vec<Broker>,
    /// What the workers promise
    #[arg(long, value_delimiter = ',', default_value = "at-least-once")]
    guarantee: Vec<Guarantee>,
    /// How many messages to send [default: 1000000, and 10000 on SQS]
    #[arg(long, value_parser = value_parser!(u32).range(1000..=100_000_000))]
    messages: Option<u32>,
    /// How many faults to inflict
    #[arg(long, default_value_t = 100)]
    faults: u16,
    /// The percentage of faults that the next follows before the workers have caught up
    #[arg(long, default_value_t = 75, value_parser = value_parser!(u8).range(..=100))]
    overlap: u8,
    /// Each worker's concurrency; there are twice as many keys [default: 128, and 32 on SQS]
    #[arg(long, value_parser = value_parser!(u32).range(1..=1024))]
    concurrency: Option<u32>,
    /// Block no keys. None are blocked on SQS, or under at most once, in any case
    #[arg(long)]
    no_blocked_keys: bool,
    /// Decides the messages and the faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Options {
    fn plan(&self, broker: Broker, guarantee: Guarantee) -> Plan {
        let (messages, concurrency) = if broker == Broker::Sqs { SQS_LOAD } else { LOAD };
        let short_run = Plan::new(broker, guarantee);
        let blocks_keys = short_run.blocked_keys.is_some() && !self.no_blocked_keys;
        Plan {
            messages: self.messages.unwrap_or(messages),
            blocked_keys: blocks_keys.then_some(BlockedKeys::LONG_RUN),
            faults: self.faults.into(),
            overlap: self.overlap,
            concurrency: self.concurrency.unwrap_or(concurrency),
            seed: self.seed,
            ..short_run
        }
    }
}

#[tokio::main]
async fn main() -> Result<ExitCode, BoxError> {
    match Command::parse() {
        Command::Run(options) => run(&options).await,
        Command::Work { config } => faults::work(&config).await.map(|()| ExitCode::SUCCESS),
    }
}

async fn run(options: &Options) -> Result<ExitCode, BoxError> {
    let (program, mut reports) = (env::current_exe()?, Vec::new());
    for &broker in &options.broker {
        for &guarantee in &options.guarantee {
            eprintln!("running on {broker}, {guarantee}");
            let mut report = faults::run(options.plan(broker, guarantee), &program).await;
            // Only the long run checks memory, because a short run ends before the buffers reach
            // their full size.
            if !report.memory.is_flat() {
                report.violations.push(Violation::RunFailed("the worker's memory grew".into()));
            }
            println!("{report}");
            reports.push(report);
        }
    }
    println!("{}", Report::TABLE_HEADER);
    reports.iter().for_each(|report| println!("{}", report.row()));
    let passed = reports.iter().all(|report| report.violations.is_empty());
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
