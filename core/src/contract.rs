//! A contract as the core sees it. Generated code names these, but they are not public API.

use std::{error::Error as StdError, fmt, marker::PhantomData, ops::Deref, ptr, sync::Arc};

use futures_util::future::BoxFuture;

use crate::{
    BoxError, Context, Fault, Message,
    codec::{AnyCodec, Body, Foreign},
};

/// A contract's identity on the wire.
#[derive(Debug)]
pub struct Contract {
    pub name: &'static str,
    pub namespace: Option<&'static str>,
    pub version: Option<&'static str>,
    pub docs: &'static [&'static str],
    pub operations: &'static [Operation],
}

#[derive(Debug)]
pub struct Operation {
    /// With its contract's, as in `Orders.place`.
    pub name: &'static str,
    pub one_way: bool,
    pub default: bool,
    pub deprecated: bool,
    pub docs: &'static [&'static str],
    pub payload: Payload,
    pub foreign: Option<Foreign>,
    pub foreign_reply: Option<Foreign>,
    pub faults: &'static [DeclaredFault],
    pub policy: Option<&'static str>,
    pub starts_session: bool,
    pub ends_session: bool,
}

type AnyError = dyn StdError + Send + Sync + 'static;
type DecodeFault = fn(Option<&Foreign>, Body<'_>) -> Result<Arc<AnyError>, BoxError>;

/// A type of error that reaches the caller of a direct call.
#[derive(Debug)]
pub struct DeclaredFault {
    pub name: &'static str,
    pub foreign: Option<Foreign>,
    /// Its value, if the error is of this type.
    pub find: fn(&AnyError) -> Option<&dyn erased_serde::Serialize>,
    pub decode: DecodeFault,
}

impl Operation {
    pub(crate) fn declared(&self, fault: &Fault) -> Option<&'static DeclaredFault> {
        self.faults.iter().find(|declared| (declared.find)(fault.error()).is_some())
    }

    /// Whether the body is the only parameter itself, not an object of parameters.
    pub(crate) fn takes_whole_body(&self) -> bool {
        !matches!(self.payload, Payload::Object(_))
    }
}

/// What a worker reads from the body.
#[derive(Debug)]
pub enum Payload {
    Object(&'static [Field]),
    Whole(Type),
    Protobuf(&'static str),
}

/// A parameter, as its `#[serde]` attributes leave it.
#[derive(Debug)]
pub struct Field {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub required: bool,
    pub flatten: bool,
    pub ty: Type,
}

#[derive(Debug)]
pub struct Type {
    /// As the contract writes it.
    pub name: &'static str,
    pub schema: Option<Describe>,
}

#[cfg(feature = "asyncapi")]
type Describe = fn(&mut schemars::SchemaGenerator) -> schemars::Schema;
#[cfg(not(feature = "asyncapi"))]
type Describe = std::convert::Infallible;

/// Tells what is so of a concrete type, and demands nothing of it.
///
/// `Probe::<T>::X` is the inherent constant if its bounds hold, and else that of [`Otherwise`]. So
/// a contract compiles alike whether or not another crate turns `asyncapi` on.
#[derive(Debug)]
pub struct Probe<T>(PhantomData<T>);

#[cfg(feature = "asyncapi")]
impl<T: schemars::JsonSchema> Probe<T> {
    pub const SCHEMA: Option<Describe> = Some(schemars::SchemaGenerator::subschema_for::<T>);
}

impl<T> Probe<Option<T>> {
    pub const REQUIRED: bool = false;
}

pub trait Otherwise {
    const SCHEMA: Option<Describe> = None;
    const REQUIRED: bool = true;
}

impl<T> Otherwise for Probe<T> {}

/// A handler that is under way.
pub type Handling<'a> = BoxFuture<'a, Result<(), Fault>>;

/// A two-way handler that is under way, and ends with its reply.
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

    /// Likewise for a two-way operation, whose reply is written with `codec`.
    fn answer<'a>(
        &'a self,
        index: usize,
        cx: &'a Context,
        body: Body<'_>,
        codec: Option<&'a dyn AnyCodec>,
    ) -> Result<Answering<'a>, BoxError>;

    fn needs_sessions(&self) -> bool;
}

/// Where a call gets the value that handles it.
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
