//! A producer or a worker in a process of its own, which reports its peak memory.
//!
//! ```text
//! load send ADDRESS COUNT      sends 1 KiB messages from 256 callers, who abandon one send in ten
//! load drain ADDRESS COUNT     handles that many
//! ```
//!
//! It prints the peak resident size in KiB after each quarter of the work.

use std::{
    env, fs,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use wirecall::{BoxError, Bytes, Endpoint, Host, Message, Producer};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [role, address, count] = &arguments[..] else {
        return Err("usage: load (send | drain) ADDRESS COUNT".into());
    };
    let (count, started) = (count.parse()?, Instant::now());
    match role.as_str() {
        "send" => send(address, count).await?,
        "drain" => drain(address, count).await?,
        _ => return Err("the role is `send` or `drain`".into()),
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

fn print_peak() -> Result<(), BoxError> {
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    println!("{}", peak.ok_or("no VmHWM in /proc/self/status")?.trim());
    Ok(())
}
