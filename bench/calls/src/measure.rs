//! The measurements. Each service runs in a child process, and this process is its client.

use std::{
    env, fs,
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    task::JoinSet,
    time::sleep,
};

use crate::{
    subject::{Subject, greeting},
    with_wirecall::GreeterClient,
};

const WARM_UP: Duration = Duration::from_millis(200);
const RUN_TIME: Duration = Duration::from_secs(1);
const NAME: &str = "a name of some length";

pub struct Service {
    process: Child,
    pub port: u16,
}

impl Service {
    pub async fn start(subject: &str) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        let mut process = command.arg(subject).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
        let mut lines = BufReader::new(process.stdout.take().context("no output")?).lines();
        let port = lines.next_line().await?.context("the service has ended")?.parse()?;
        Ok(Self { process, port })
    }

    /// The resident memory of the service's process.
    fn resident_bytes(&self) -> Result<f64> {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.process.id().context("gone")?))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix("VmRSS:")).context("no size")?;
        Ok(line.trim().trim_end_matches(" kB").parse::<f64>()? * 1024.0)
    }
}

/// Runs `step` in a loop on each of `tasks` tasks. Returns the total number of steps, and the
/// seconds that they took.
async fn repeat<C, F>(
    client: &C,
    tasks: usize,
    time: Duration,
    step: impl Fn(C, u64) -> F + Copy + Send + 'static,
) -> Result<(u64, f64)>
where
    C: Clone + Send + 'static,
    F: Future<Output = Result<C>> + Send + 'static,
{
    let began = Instant::now();
    let run = |mut client| async move {
        let mut count = 0;
        while began.elapsed() < time {
            (client, count) = (step(client, count).await?, count + 1);
        }
        Ok(count)
    };
    let counts = JoinSet::from_iter((0..tasks).map(|_| run(client.clone()))).join_all().await;
    Ok((counts.into_iter().sum::<Result<u64>>()?, began.elapsed().as_secs_f64()))
}

/// Measures calls per second over one connection. Each reply is checked.
pub async fn calls<C: Subject>(service: &Service, callers: usize) -> Result<f64> {
    let step = async |mut client: C, number| {
        let reply = client.greet(number, NAME.into()).await?;
        ensure!(reply == greeting(number, NAME), "a reply is wrong");
        Ok(client)
    };
    let client = C::connect(service.port).await?;
    repeat(&client, callers, WARM_UP, step).await?;
    repeat(&client, callers, RUN_TIME, step).await.map(|(count, seconds)| count as f64 / seconds)
}

/// Measures one-way calls per second. The clock runs until the service has handled the last call.
pub async fn one_way_calls(callers: usize) -> Result<f64> {
    let service = Service::start("wirecall").await?;
    let connect = || <GreeterClient as Subject>::connect(service.port);
    let (client, began) = (connect().await?, Instant::now());
    let step = async |client: GreeterClient, number| {
        client.notify(number, NAME.into()).await?;
        Ok(client)
    };
    let (count, _) = repeat(&client, callers, RUN_TIME, step).await?;
    client.as_ref().close().await?;
    let seconds = began.elapsed().as_secs_f64();
    ensure!(connect().await?.notifications().await? == count, "not every call was handled once");
    Ok(count as f64 / seconds)
}

/// Opens `count` idle connections. Returns the service's memory per connection in bytes, and the
/// call rate with those connections open as a fraction of the rate without them.
pub async fn idle_connections(count: usize) -> Result<(f64, f64)> {
    let service = Service::start("wirecall").await?;
    let alone = calls::<GreeterClient>(&service, 256).await?;
    let (before, mut idle) = (service.resident_bytes()?, Vec::new());
    for number in 0..count as u64 {
        let client = <GreeterClient as Subject>::connect(service.port).await?;
        client.greet(number, NAME.into()).await?;
        idle.push(client);
    }
    sleep(RUN_TIME).await;
    let beside = calls::<GreeterClient>(&service, 256).await?;
    let each = (service.resident_bytes()? - before) / count as f64;
    for client in idle {
        client.notifications().await.context("an idle connection has been lost")?;
    }
    Ok((each, beside / alone))
}
