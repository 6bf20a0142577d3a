//! The functions that generated code calls, which keep logic out of the macro.

use std::{error::Error as StdError, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{Dispatch, Router};
use crate::{
    client::{Call, Decode, Producer},
    codec::{self, AnyCodec, Body, EnvelopeInfo},
    contract::{DeclaredFault, Operation},
    error::{BoxError, Error, ErrorKind, Result},
    message::Message,
    outcome::Fault,
};

pub fn router(service: impl Dispatch) -> Router {
    Router::of(Box::new(service))
}

type Encode<T> = fn(Option<&dyn AnyCodec>, Option<&EnvelopeInfo>, &T) -> Result<Message, BoxError>;

/// Encodes and decodes the body of one operation. Generated code has it as a constant, so the
/// compiler can call its functions directly.
#[derive(Debug)]
pub struct Coder<T> {
    encode: Encode<T>,
    decode: Decode<T>,
}

pub const fn serde_coder<T: Parameter>() -> Coder<T> {
    Coder { encode: codec::encode, decode: |operation, body| body.decode(operation) }
}

/// Encodes Protobuf with the program's own `prost`, so that no version of `prost` is in wirecall's
/// API.
pub trait Protobuf {
    type Value;

    fn encode(value: &Self::Value) -> Vec<u8>;
    fn decode(bytes: &[u8]) -> Result<Self::Value, BoxError>;
}

pub const fn protobuf_coder<P: Protobuf>() -> Coder<P::Value> {
    Coder {
        encode: |_, _, value| Ok(codec::protobuf(P::encode(value))),
        decode: |_, body| P::decode(body.as_protobuf()?),
    }
}

impl<T> Coder<T> {
    pub fn decode(self, operation: &Operation, body: Body<'_>) -> Result<T, BoxError> {
        (self.decode)(operation.envelope.as_ref(), body)
    }

    pub fn call(self, producer: &Producer, operation: &'static Operation, arguments: &T) -> Call {
        Call::one_way(producer, Some(operation), self.request(producer, operation, arguments))
    }

    pub fn call_two_way<R>(
        self,
        producer: &Producer,
        operation: &'static Operation,
        arguments: &T,
        reply: Coder<R>,
    ) -> Call<R> {
        let request = self.request(producer, operation, arguments);
        Call::two_way(producer, operation, request, reply.decode)
    }

    fn request(self, producer: &Producer, operation: &Operation, arguments: &T) -> Result<Message> {
        let encoded = (self.encode)(producer.codec(), operation.envelope.as_ref(), arguments);
        encoded.map(|message| message.with_op(operation.name)).map_err(|error| {
            let text = format!("cannot encode the arguments of `{}`: {error}", operation.name);
            Error::new(ErrorKind::InvalidMessage, text)
        })
    }

    pub fn reply(
        self,
        operation: &Operation,
        codec: Option<&dyn AnyCodec>,
        value: &T,
    ) -> Result<Message, Fault> {
        (self.encode)(codec, operation.reply_envelope.as_ref(), value)
            .map_err(|error| Fault::new(format!("cannot encode the reply: {error}")))
    }
}

pub const fn declared_fault<E: FaultDetail>(
    name: &'static str,
    envelope: Option<EnvelopeInfo>,
) -> DeclaredFault {
    DeclaredFault {
        name,
        envelope,
        find: |error| Some(error.downcast_ref::<E>()?),
        decode: |envelope, body| Ok(Arc::new(body.decode::<E>(envelope)?)),
    }
}

/// What an operation may declare as a fault.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a declared fault",
    label = "it needs `std::error::Error`, `Serialize` and `Deserialize`"
)]
pub trait FaultDetail: StdError + Serialize + DeserializeOwned + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: StdError + Serialize + DeserializeOwned + Send + Sync + 'static> FaultDetail for T {}

/// What an operation may take.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot travel in a message",
    label = "a parameter or a reply needs both `Serialize` and `Deserialize`",
    note = "derive them with `#[derive(serde::Serialize, serde::Deserialize)]`"
)]
pub trait Parameter: Serialize + DeserializeOwned {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned> Parameter for T {}

/// What an operation may return.
#[diagnostic::on_unimplemented(
    message = "an operation returns `Result<_, Fault>`",
    label = "its error must be `wirecall::Fault`",
    note = "`?` turns any error into a `Fault`"
)]
pub trait Returned<T> {
    fn into_result(self) -> Result<T, Fault>;
}

#[diagnostic::do_not_recommend]
impl<T> Returned<T> for Result<T, Fault> {
    fn into_result(self) -> Self {
        self
    }
}

pub fn into_result<R: Returned<T>, T>(returned: R) -> Result<T, Fault> {
    returned.into_result()
}
