//! `tower` layers around a handler.

use std::{
    fmt,
    sync::Arc,
    task::{self, Poll},
};

use futures_util::future::BoxFuture;
use tower::{Layer, Service, ServiceExt, util::BoxCloneSyncService};

use super::Context;
use crate::{error::BoxError, message::Message, outcome::Fault};

/// A handler's success, as layers see it. A layer that skips the handler returns
/// `Reply::default()`. For a two-way call, that becomes an unexpected error.
#[derive(Debug, Default)]
pub struct Reply {
    /// What a two-way operation has returned.
    pub(crate) message: Option<Box<Message>>,
}

/// The service that a layer wraps: the inner layers, then decoding and the handler.
///
/// Its error is a [`Fault`] in a box, so that `tower`'s own layers fit. `Fault::from` unboxes it.
#[derive(Clone)]
pub struct Next(BoxCloneSyncService<Context, Reply, BoxError>);

/// A layer with its type erased.
pub(crate) type BoxLayer = Arc<dyn Fn(Next) -> Next + Send + Sync>;

impl Next {
    pub(crate) fn wrap<L>(layer: L) -> BoxLayer
    where
        L: Layer<Self> + Send + Sync + 'static,
        L::Service: Service<Context, Response = Reply, Error: Into<Fault>, Future: Send + 'static>,
        L::Service: Clone + Send + Sync + 'static,
    {
        Arc::new(move |next| {
            let service = layer.layer(next).map_err(|error| error.into().into_error());
            Self(BoxCloneSyncService::new(service))
        })
    }

    /// Wraps `innermost` in `layers`, of which the first is outermost.
    pub(crate) fn around<S>(innermost: S, layers: &[BoxLayer]) -> Self
    where
        S: Service<Context, Response = Reply, Error = BoxError, Future: Send + 'static>,
        S: Clone + Send + Sync + 'static,
    {
        layers.iter().rfold(Self(BoxCloneSyncService::new(innermost)), |next, wrap| wrap(next))
    }
}

impl Service<Context> for Next {
    type Response = Reply;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Reply, BoxError>>;

    fn poll_ready(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<(), BoxError>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, cx: Context) -> Self::Future {
        self.0.call(cx)
    }
}

impl fmt::Debug for Next {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Next").finish_non_exhaustive()
    }
}
