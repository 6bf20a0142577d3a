//! A producer or a worker in a process of its own.
//!
//! ```text
//! load send ADDRESS COUNT      sends 1 KiB messages from 256 callers, who abandon one send in ten
//! load drain ADDRESS COUNT     handles that many
//! load die-of ADDRESS NUMBER   aborts at the message with that id, and lists the rest in `handled`
//! load block ADDRESS KEYS MESSAGES BYTES          checks that failing keys hold back no other key
//! load send-blocked ADDRESS KEYS MESSAGES BYTES   only sends the messages of that check
//! ```
//!
//! The first two print the peak resident size in KiB after each quarter of the work. `block` gives
//! each of KEYS failing keys MESSAGES messages of BYTES bytes. It prints how soon the healthy keys
//! behind those ran, the peak resident size, and how the failing keys drained after they recovered.

mod blocked_keys;

use std::{
    env, fs,
    io::Write,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use rustix::process::{Resource, Rlimit, setrlimit};
use wirecall::{BoxError, Bytes, Endpoint, Host, Message, Producer};

use crate::blocked_keys::Sizes;

const USAGE: &str = "usage: load (send | drain | die-of) ADDRESS NUMBER, \
                     or load (block | send-blocked) ADDRESS KEYS MESSAGES BYTES";

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [role, address, numbers @ ..] = &arguments[..] else { return Err(USAGE.into()) };
    let numbers = numbers.iter().map(|it| it.parse()).collect::<Result<Vec<usize>, _>>()?;
    let started = Instant::now();
    match (role.as_str(), &numbers[..]) {
        ("send", &[count]) => send(address, count as u64).await?,
        ("drain", &[count]) => drain(address, count as u64).await?,
        ("die-of", &[id]) => return abort_on(address, id as u64).await,
        ("block", &[keys, messages, bytes]) if keys > 0 && messages > 0 => {
            return blocked_keys::check(address, Sizes { keys, messages, bytes }).await;
        }
        ("send-blocked", &[keys, messages, bytes]) => {
            return blocked_keys::send(address, Sizes { keys, messages, bytes }).await;
        }
        _ => return Err(USAGE.into()),
    }
    eprintln!("{} messages in {:.2?}", numbers[0], started.elapsed());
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
        println!("{}", peak_kib()?);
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
        println!("{}", peak_kib()?);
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

fn peak_kib() -> Result<u64, BoxError> {
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(peak.ok_or("no VmHWM in /proc/self/status")?.trim().parse()?)
}
