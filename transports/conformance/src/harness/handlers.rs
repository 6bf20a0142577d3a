//! The handlers that many cases share.

use std::time::Duration;

use futures_util::future::{Ready, ready};
use tokio::sync::SetOnce;
use wirecall_core::{Context, Fault};

pub(crate) async fn succeed(_: Context) -> Result<(), Fault> {
    Ok(())
}

pub(crate) async fn fail(_: Context) -> Result<(), Fault> {
    Err(Fault::new("out of stock"))
}

pub(crate) async fn reject(_: Context) -> Result<(), Fault> {
    Err(Fault::permanent("no such customer"))
}

/// Rejects the message `bad`, and handles every other.
pub(crate) async fn reject_if_bad(cx: Context) -> Result<(), Fault> {
    if cx.id() == "bad" { Err(Fault::permanent("bad")) } else { Ok(()) }
}

pub(crate) async fn hang(_: Context) -> Result<(), Fault> {
    std::future::pending().await
}

/// Fails the first attempt of each message whose id begins with `failing`, and asks for a retry
/// after `wait`.
pub(crate) fn fail_once(wait: Duration) -> impl Fn(Context) -> Ready<Result<(), Fault>> + Copy {
    move |cx| {
        let fails = cx.id().starts_with("failing") && cx.attempt() == 1;
        ready(if fails { Err(Fault::retry_after(wait, "busy")) } else { Ok(()) })
    }
}

/// A one-time signal. Cases use it to block handlers until they open it, and as a flag.
///
/// It leaks a few bytes so that it can be `Copy`, which saves every handler from cloning it.
#[derive(Clone, Copy)]
pub(crate) struct Latch(&'static SetOnce<()>);

impl Latch {
    pub(crate) fn closed() -> Self {
        Self(Box::leak(Box::default()))
    }

    pub(crate) fn open(self) {
        _ = self.0.set(());
    }

    pub(crate) fn is_open(self) -> bool {
        self.0.initialized()
    }

    /// Waits until the latch is open, and returns a handler's success.
    pub(crate) async fn wait_then_succeed(self) -> Result<(), Fault> {
        self.0.wait().await;
        Ok(())
    }
}
