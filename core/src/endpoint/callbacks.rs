//! The user's functions that are called after each attempt on a queue.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};

use crate::outcome::Report;

type Callback = Arc<dyn Fn(Report) -> BoxFuture<'static, ()> + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct Callbacks {
    pub(crate) success: Vec<Callback>,
    pub(crate) failure: Vec<Callback>,
}

impl Callbacks {
    pub(crate) fn on_success<Fut>(&mut self, call: impl Fn(Report) -> Fut + Send + Sync + 'static)
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        self.success.push(Arc::new(move |report| call(report).boxed()));
    }

    pub(crate) fn on_failure<Fut>(&mut self, call: impl Fn(Report) -> Fut + Send + Sync + 'static)
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        self.failure.push(Arc::new(move |report| call(report).boxed()));
    }

    pub(crate) fn wants_success(&self) -> bool {
        !self.success.is_empty()
    }

    pub(crate) fn wants_failure(&self) -> bool {
        !self.failure.is_empty()
    }
}
