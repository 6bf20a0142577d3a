//! Loopback ports that stay free until their owner listens on them, and while it restarts.
//!
//! Binding port 0 and releasing it is not enough: that port is in the ephemeral range, where any
//! outgoing connection may take it while the broker is down.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, io, process};

use tokio::net::{TcpSocket, TcpStream};

/// Most services that a developer runs have their default port below this.
const LOWEST: u16 = 20_000;

static CANDIDATES: LazyLock<Vec<u16>> = LazyLock::new(|| {
    let ephemeral = ephemeral_range().unwrap_or(32_768..=u16::MAX);
    (LOWEST..=u16::MAX).filter(|port| !ephemeral.contains(port)).collect()
});

/// The index of the next candidate. It only increases, so that a client still retrying a finished
/// test's port does not reach the next test's broker. Test processes start at distant indexes for
/// the same reason.
static CURSOR: LazyLock<AtomicUsize> =
    LazyLock::new(|| AtomicUsize::new(process::id() as usize * 509));

/// A TCP port on 127.0.0.1 that no other test, in any process, is given until this is dropped.
#[derive(Debug)]
pub struct Port {
    number: u16,
    /// The UDP port of the same number serves as a lock: it leaves the TCP port free, every
    /// process sees it, and the kernel releases it however its holder ends.
    _lock: UdpSocket,
}

impl Port {
    /// Reserves a free port outside the ephemeral range.
    pub fn reserve() -> Self {
        (0..CANDIDATES.len())
            .map(|_| CANDIDATES[CURSOR.fetch_add(1, Ordering::Relaxed) % CANDIDATES.len()])
            .find_map(|number| Self::claim(number).ok())
            .unwrap_or_else(|| panic!("no port from {LOWEST} up is both free and not ephemeral"))
    }

    /// The port's number.
    pub fn number(&self) -> u16 {
        self.number
    }

    /// The port on 127.0.0.1.
    pub fn address(&self) -> SocketAddr {
        loopback(self.number)
    }

    fn claim(number: u16) -> io::Result<Self> {
        let lock = UdpSocket::bind(loopback(number))?;

        // The probe never listens. If it did, a child that another thread forks just now would
        // keep the port taken until its `exec`.
        let probe = TcpSocket::new_v4()?;
        probe.set_reuseaddr(true)?;
        probe.bind(loopback(number))?;

        Ok(Self { number, _lock: lock })
    }
}

pub(crate) fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

pub(crate) async fn listens(address: SocketAddr) -> bool {
    TcpStream::connect(address).await.is_ok()
}

fn ephemeral_range() -> Option<RangeInclusive<u16>> {
    let text = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut bounds = text.split_whitespace().map(str::parse);
    Some(bounds.next()?.ok()?..=bounds.next()?.ok()?)
}
