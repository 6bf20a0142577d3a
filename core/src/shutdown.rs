//! What starts a shutdown, and how the parts of a host learn of it.

use std::io;

use tokio_util::sync::CancellationToken;

use crate::error::{Error, ErrorKind, Result};

/// The two stages of a shutdown. Clones share the tokens.
#[derive(Clone, Debug, Default)]
pub struct Stop {
    /// Cancelled when the shutdown begins: take no new work, and finish the work in progress.
    pub intake: CancellationToken,
    /// Cancelled to end the drain before its deadline, as at a second signal.
    pub handlers: CancellationToken,
}

/// The signals that ask a process to stop.
pub(crate) struct Signals {
    #[cfg(unix)]
    streams: (tokio::signal::unix::Signal, tokio::signal::unix::Signal),
    #[cfg(windows)]
    streams: (tokio::signal::windows::CtrlC, tokio::signal::windows::CtrlShutdown),
}

impl Signals {
    pub(crate) fn listen() -> Result<Self> {
        Self::streams().map_err(|error| {
            Error::new(ErrorKind::Other, format!("cannot listen for signals: {error}"))
        })
    }

    #[cfg(unix)]
    fn streams() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self { streams: (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?) })
    }

    #[cfg(windows)]
    fn streams() -> io::Result<Self> {
        use tokio::signal::windows::{ctrl_c, ctrl_shutdown};
        Ok(Self { streams: (ctrl_c()?, ctrl_shutdown()?) })
    }

    /// Waits for the next signal.
    pub(crate) async fn next(&mut self) {
        let (interrupt, terminate) = &mut self.streams;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}
