//! What `#[contract]` records about a trait. Generated code names these types, but they are not
//! public API.

use std::{error::Error as StdError, marker::PhantomData, sync::Arc};

use crate::{
    codec::{Body, EnvelopeInfo},
    error::BoxError,
    outcome::Fault,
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
    /// The full name, such as `Orders.place`.
    pub name: &'static str,
    pub one_way: bool,
    pub default: bool,
    pub deprecated: bool,
    pub docs: &'static [&'static str],
    pub payload: Payload,
    /// How the request is written in a format with an envelope, if the contract has one.
    pub envelope: Option<EnvelopeInfo>,
    /// The same for the reply.
    pub reply_envelope: Option<EnvelopeInfo>,
    pub faults: &'static [DeclaredFault],
    pub policy: Option<&'static str>,
    pub starts_session: bool,
    pub ends_session: bool,
}

type AnyError = dyn StdError + Send + Sync + 'static;
type DecodeFault = fn(Option<&EnvelopeInfo>, Body<'_>) -> Result<Arc<AnyError>, BoxError>;

/// A type of error that reaches the caller of a direct call.
#[derive(Debug)]
pub struct DeclaredFault {
    pub name: &'static str,
    pub envelope: Option<EnvelopeInfo>,
    /// Returns the error as a value to serialize, if it has this type.
    pub find: fn(&AnyError) -> Option<&dyn erased_serde::Serialize>,
    pub decode: DecodeFault,
}

impl Operation {
    /// The declaration of the type of error in `fault`, if the operation declares that type.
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
    /// The type's name, as it is written in the contract.
    pub name: &'static str,
    pub schema: Option<Describe>,
}

#[cfg(feature = "asyncapi")]
type Describe = fn(&mut schemars::SchemaGenerator) -> schemars::Schema;
#[cfg(not(feature = "asyncapi"))]
type Describe = std::convert::Infallible;

/// Finds out at compile time whether a concrete type has a schema and whether it is an `Option`,
/// without putting a bound on the type.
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
