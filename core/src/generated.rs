//! The functions that generated code calls, which keep logic out of the macro.

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    BoxError, Call, Error, ErrorKind, Fault, Message, Producer, Router,
    codec::{self, AnyCodec, Body, Foreign},
    contract::{Dispatch, Operation},
};

pub fn router(service: impl Dispatch) -> Router {
    Router::of(Box::new(service))
}

type Encode<T> = fn(Option<&dyn AnyCodec>, Option<&Foreign>, &T) -> Result<Message, BoxError>;

/// Writes and reads the body of one operation. It is a constant, so its calls are direct.
#[derive(Debug)]
pub struct Coder<T> {
    encode: Encode<T>,
    decode: fn(Option<&Foreign>, Body<'_>) -> Result<T, BoxError>,
}

pub const fn serde_coder<T: Parameter>() -> Coder<T> {
    Coder { encode: codec::encode, decode: |operation, body| body.decode(operation) }
}

pub const fn protobuf_coder<T: ProtobufParameter>() -> Coder<T> {
    Coder {
        encode: |_, _, value| Ok(codec::encode_protobuf(value)),
        decode: |_, body| body.decode_protobuf(),
    }
}

impl<T> Coder<T> {
    pub fn decode(self, operation: &Operation, body: Body<'_>) -> Result<T, BoxError> {
        (self.decode)(operation.foreign.as_ref(), body)
    }

    pub fn call(self, producer: &Producer, operation: &Operation, arguments: &T) -> Call {
        match (self.encode)(producer.codec(), operation.foreign.as_ref(), arguments) {
            Ok(message) => producer.send(message.with_op(operation.name)),
            Err(error) => {
                let text = format!("cannot encode the arguments of `{}`: {error}", operation.name);
                Call::failed(producer, Error::new(ErrorKind::InvalidMessage, text))
            }
        }
    }

    pub fn call_two_way<R>(self, producer: &Producer, operation: &Operation, _: &T) -> Call<R> {
        let text = format!(
            "`{}` is two-way, and a queue carries no reply; mark it `#[one_way]`",
            operation.name
        );
        Call::failed(producer, Error::new(ErrorKind::Unsupported, text))
    }
}

/// What an operation may take.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot travel in a message",
    label = "a parameter needs both `Serialize` and `Deserialize`",
    note = "derive them with `#[derive(serde::Serialize, serde::Deserialize)]`"
)]
pub trait Parameter: Serialize + DeserializeOwned {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned> Parameter for T {}

/// What `#[body(protobuf)]` may be on.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a Protobuf message",
    label = "`#[body(protobuf)]` needs a `prost::Message`",
    note = "it must come from prost 0.14, as wirecall's does"
)]
pub trait ProtobufParameter: prost::Message + Default {}

#[diagnostic::do_not_recommend]
impl<T: prost::Message + Default> ProtobufParameter for T {}

/// What an operation may return.
#[diagnostic::on_unimplemented(
    message = "an operation returns `Result<_, Fault>`",
    label = "its error must be `wirecall::Fault`",
    note = "`?` turns any error into a `Fault`"
)]
pub trait Returned {
    fn into_result(self) -> Result<(), Fault>;
}

#[diagnostic::do_not_recommend]
impl<T> Returned for Result<T, Fault> {
    fn into_result(self) -> Result<(), Fault> {
        self.map(drop)
    }
}

pub fn into_result<R: Returned>(returned: R) -> Result<(), Fault> {
    returned.into_result()
}
