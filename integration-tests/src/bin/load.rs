//! A producer or a worker in a process of its own.
//!
//! ```text
//! load send ADDRESS COUNT      sends 1 KiB messages from 256 callers, who abandon one send in ten
//! load drain ADDRESS COUNT     handles that many
//! load die-of ADDRESS NUMBER   aborts at the message with that id, and lists the rest in `handled`
//! ```
//!
//! The first two print the peak resident size in KiB after each quarter of the work.

use std::{
    env, fs,
    io::Write,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use rustix::process::{Resource, Rlimit, setrlimit};
use wirecall::{BoxError, Bytes, Endpoint, Host, Message, Producer};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [role, address, count] = &arguments[..] else {
        return Err("usage: load (send | drain | die-of) ADDRESS NUMBER".into());
    };
    let (count, started) = (count.parse()?, Instant::now());
    match role.as_str() {
        "send" => send(address, count).await?,
        "drain" => drain(address, count).await?,
        "die-of" => abort_on(address, count).await?,
        _ => return Err("the role is `send`, `drain` or `die-of`".into()),
    }
    eprintln!("{count} messages in {:.2?}", started.elapsed());
    Ok(())
}

async fn send(address: &str, count: u64) -> Result<(), BoxError> {
    let producer = Producer::connect(address).await?;
    let body = Bytes::from(vec![b'x'; 1024]);
    for _ in 0..4 {
        let sends = stream::iter(0..count / 4).map(Ok).try_for_each_concurrent(256, async |n| {
            let send = || producer.send(Message::new(body.clone())).into_future();
            if n % 10 == 0 {
                let mut abandoned = send();
                if (&mut abandoned).now_or_never().is_none() {
                    tokio::task::yield_now().await;
                }
            }
            send().await
        });
        sends.await?;
        print_peak()?;
    }
    Ok(())
}

async fn drain(address: &str, count: u64) -> Result<(), BoxError> {
    let host = Host::new().serve(Endpoint::new(address), wirecall::raw(|_| async { Ok(()) }));
    let running = host.start().await?;
    for quarter in 1..=4 {
        while running.status()[0].handled < count * quarter / 4 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        print_peak()?;
    }
    Ok(running.shutdown().await?)
}

async fn abort_on(address: &str, crashing_id: u64) -> Result<(), BoxError> {
    // The abort is intended, so a core dump would be useless.
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    let handled = Arc::new(fs::File::options().append(true).create(true).open("handled")?);
    let handler = wirecall::raw(move |cx| {
        let handled = Arc::clone(&handled);
        async move {
            if cx.id().parse() == Ok(crashing_id) {
                std::process::abort();
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
            Ok((&*handled).write_all(format!("{}\n", cx.id()).as_bytes())?)
        }
    });
    Ok(Host::new().serve(Endpoint::new(address).concurrency(32), handler).run().await?)
}

fn print_peak() -> Result<(), BoxError> {
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    println!("{}", peak.ok_or("no VmHWM in /proc/self/status")?.trim());
    Ok(())
}
