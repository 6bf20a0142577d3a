//! A contract as the core sees it. Generated code names these, but they are not public API.

use std::{fmt, ops::Deref};

use futures_util::future::BoxFuture;

use crate::{BoxError, Context, Fault, codec::Body};

/// A contract's identity on the wire.
#[derive(Debug)]
pub struct Contract {
    pub name: &'static str,
    pub namespace: Option<&'static str>,
    pub version: Option<&'static str>,
    pub operations: &'static [Operation],
}

#[derive(Debug)]
pub struct Operation {
    /// With its contract's, as in `Orders.place`.
    pub name: &'static str,
    pub one_way: bool,
    pub default: bool,
    /// The body is the only parameter itself, not an object of parameters.
    pub whole_body: bool,
}

/// A handler that is under way.
pub type Handling<'a> = BoxFuture<'a, Result<(), Fault>>;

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
}

/// Where a call gets the value that handles it.
pub enum Instances<T> {
    Shared(T),
    PerCall(Box<dyn Fn(&Context) -> T + Send + Sync>),
}

#[derive(Debug)]
enum Instance<'a, T> {
    Borrowed(&'a T),
    Owned(T),
}

impl<T> Instances<T> {
    pub fn get<'a>(&'a self, cx: &Context) -> impl Deref<Target = T> + use<'a, T> {
        match self {
            Self::Shared(instance) => Instance::Borrowed(instance),
            Self::PerCall(make) => Instance::Owned(make(cx)),
        }
    }
}

impl<T> Deref for Instance<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        match self {
            Self::Borrowed(instance) => instance,
            Self::Owned(instance) => instance,
        }
    }
}

impl<T> fmt::Debug for Instances<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Shared(_) => "Shared",
            Self::PerCall(_) => "PerCall",
        })
    }
}
