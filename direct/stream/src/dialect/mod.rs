//! What the envelopes of a session hold: wirecall's frames, or WCF's binary SOAP.

#[cfg_attr(not(feature = "wcf"), path = "no_soap.rs")]
mod soap;

use std::time::Duration;

pub(crate) use soap::Soap;
use wirecall_core::{
    __private::direct::{Answer, Service, SessionCodec},
    Bytes, Message,
};

use crate::wire::{
    Frame, Signal, Tag,
    compact::{self, Compact},
};

pub(crate) enum Dialect {
    Compact(Compact),
    Soap(Soap),
}

pub(crate) fn content_type(codec: &SessionCodec) -> &'static str {
    codec.as_ref().map_or("application/json", |codec| codec.media_type())
}

impl Dialect {
    /// The largest envelope to read, given the largest body.
    pub(crate) fn max_envelope(&self, max_body: usize) -> usize {
        max_body.saturating_add(compact::MAX_HEAD)
    }

    pub(crate) fn has_signals(&self) -> bool {
        matches!(self, Self::Compact(_))
    }

    /// `answer` has the call's number, and how long its caller waits.
    pub(crate) fn call(
        &self,
        answer: Option<(u64, Duration)>,
        message: &Message,
    ) -> Result<Vec<u8>, String> {
        match self {
            Self::Compact(compact) => Ok(compact.call(answer, message)?),
            Self::Soap(soap) => soap.call(answer.map(|(number, _)| number), message),
        }
    }

    pub(crate) fn answer(&self, tag: &Tag, answer: &Answer) -> Result<Vec<u8>, String> {
        match (self, tag) {
            (Self::Compact(compact), Tag::Number(number)) => Ok(compact.answer(*number, answer)?),
            (Self::Soap(soap), Tag::Id(id)) => soap.answer(id, answer),
            _ => Err("the call came in another dialect".into()),
        }
    }

    pub(crate) fn signal(&self, signal: Signal) -> Option<Vec<u8>> {
        self.has_signals().then(|| Compact::signal(signal))
    }

    /// Envelopes must be read in order. One that needs nothing done is `None`.
    pub(crate) fn read(&self, payload: &Bytes, service: &Service) -> Result<Option<Frame>, String> {
        match self {
            Self::Compact(compact) => Ok(compact.read(payload, |name| service.operation(name))?),
            Self::Soap(soap) => soap.read(payload, service),
        }
    }
}
