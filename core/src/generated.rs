//! The functions that generated code calls, which keep logic out of the macro.

use serde::Serialize;

use crate::{
    Call, Error, ErrorKind, Fault, Producer, Router, codec,
    contract::{Dispatch, Operation},
};

pub fn router(service: impl Dispatch) -> Router {
    Router::of(Box::new(service))
}

pub fn call(producer: &Producer, operation: &Operation, arguments: &impl Serialize) -> Call {
    match codec::encode(producer.codec(), arguments) {
        Ok(message) => producer.send(message.with_op(operation.name)),
        Err(error) => {
            let text = format!("cannot encode the arguments of `{}`: {error}", operation.name);
            Call::failed(producer, Error::new(ErrorKind::InvalidMessage, text))
        }
    }
}

pub fn call_protobuf(
    producer: &Producer,
    operation: &Operation,
    body: &impl prost::Message,
) -> Call {
    producer.send(codec::encode_protobuf(body).with_op(operation.name))
}

pub fn call_two_way<T>(producer: &Producer, operation: &Operation, _: impl Sized) -> Call<T> {
    let text = format!(
        "`{}` is two-way, and a queue carries no reply; mark it `#[one_way]`",
        operation.name
    );
    Call::failed(producer, Error::new(ErrorKind::Unsupported, text))
}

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

pub const fn returns<R: Returned>() {}
