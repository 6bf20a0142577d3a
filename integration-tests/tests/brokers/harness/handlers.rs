//! Handlers that succeed, fail or wait on cue.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use wirecall::{Context, Fault};

pub(crate) async fn succeed(_: Context) -> Result<(), Fault> {
    Ok(())
}

pub(crate) async fn fail(_: Context) -> Result<(), Fault> {
    Err(Fault::new("on purpose"))
}

pub(crate) async fn hang(_: Context) -> Result<(), Fault> {
    std::future::pending().await
}

pub(crate) async fn reject(_: Context) -> Result<(), Fault> {
    Err(Fault::permanent("on purpose"))
}

pub(crate) async fn fail_once(cx: Context) -> Result<(), Fault> {
    if cx.attempt() == 1 { Err(Fault::new("on purpose")) } else { Ok(()) }
}

/// Blocks handlers until it is opened.
#[derive(Clone, Default)]
pub(crate) struct Latch(Arc<tokio::sync::SetOnce<()>>);

impl Latch {
    pub(crate) fn open(&self) {
        _ = self.0.set(());
    }

    /// Returns a handler that always succeeds, but first waits for the latch if `is_blocked`
    /// selects the message.
    pub(crate) fn blocking(
        &self,
        is_blocked: fn(&Context) -> bool,
    ) -> impl Fn(Context) -> BoxFuture<'static, Result<(), Fault>> + use<> {
        let latch = self.clone();
        move |cx| {
            let latch = latch.clone();
            Box::pin(async move {
                if is_blocked(&cx) {
                    latch.0.wait().await;
                }
                Ok(())
            })
        }
    }
}
