//! The trait through which the core calls a contract's implementation. Generated code names these
//! items.

use std::{fmt, ops::Deref, ptr, sync::Arc};

use futures_util::future::BoxFuture;

use super::Context;
use crate::{
    codec::{AnyCodec, Body},
    contract::Contract,
    error::BoxError,
    message::Message,
    outcome::Fault,
};

/// A running one-way handler.
pub type Handling<'a> = BoxFuture<'a, Result<(), Fault>>;

/// A running two-way handler, which ends with its reply.
pub type Answering<'a> = BoxFuture<'a, Result<Message, Fault>>;

/// A contract's implementation, with its types erased.
pub trait Dispatch: Send + Sync + 'static {
    fn contract(&self) -> &'static Contract;

    /// Decodes the arguments of the one-way operation at `index`, and makes the call.
    fn dispatch<'a>(
        &'a self,
        index: usize,
        cx: &'a Context,
        body: Body<'_>,
    ) -> Result<Handling<'a>, BoxError>;

    /// Decodes the arguments of the two-way operation at `index`, and makes the call. The reply is
    /// written with `codec`.
    fn answer<'a>(
        &'a self,
        index: usize,
        cx: &'a Context,
        body: Body<'_>,
        codec: Option<&'a dyn AnyCodec>,
    ) -> Result<Answering<'a>, BoxError>;

    fn needs_sessions(&self) -> bool;
}

/// Where a call gets the instance that handles it.
pub enum Instances<T> {
    Shared(T),
    PerCall(Box<dyn Fn(&Context) -> T + Send + Sync>),
    PerSession(Box<dyn Fn(&Context) -> T + Send + Sync>),
}

#[derive(Debug)]
enum Instance<'a, T> {
    Borrowed(&'a T),
    Owned(T),
    Kept(Arc<T>),
}

impl<T: Send + Sync + 'static> Instances<T> {
    pub fn needs_sessions(&self) -> bool {
        matches!(self, Self::PerSession(_))
    }

    pub fn get<'a>(&'a self, cx: &Context) -> impl Deref<Target = T> + use<'a, T> {
        match (self, cx.session()) {
            (Self::Shared(instance), _) => Instance::Borrowed(instance),
            (Self::PerSession(make), Some(session)) => {
                Instance::Kept(session.instance(ptr::from_ref(self).addr(), || make(cx)))
            }
            (Self::PerCall(make) | Self::PerSession(make), _) => Instance::Owned(make(cx)),
        }
    }
}

impl<T> Deref for Instance<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        match self {
            Self::Borrowed(instance) => instance,
            Self::Owned(instance) => instance,
            Self::Kept(instance) => instance,
        }
    }
}

impl<T> fmt::Debug for Instances<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Shared(_) => "Shared",
            Self::PerCall(_) => "PerCall",
            Self::PerSession(_) => "PerSession",
        })
    }
}
