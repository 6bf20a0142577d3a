//! The protocol inside a session's envelopes: wirecall's compact frames, or WCF's binary SOAP.

#[cfg_attr(not(feature = "wcf"), path = "no_soap.rs")]
mod soap;

use std::time::Duration;

pub(crate) use soap::Soap;
use wirecall_core::{
    __private::direct::{Answer, Service, SessionCodec},
    Bytes, Message,
};

use crate::wire::{
    CallId, Control, Frame,
    compact::{self, Compact},
};

pub(crate) enum Protocol {
    Compact(Compact),
    Soap(Soap),
}

pub(crate) fn content_type(codec: &SessionCodec) -> &'static str {
    codec.as_ref().map_or("application/json", |codec| codec.media_type())
}

impl Protocol {
    /// The largest envelope to read, given the largest body.
    pub(crate) fn max_envelope(&self, max_body: usize) -> usize {
        max_body.saturating_add(compact::MAX_HEAD)
    }

    /// Whether the protocol has pings, credit, cancellation and goodbyes. SOAP has none of them.
    pub(crate) fn has_control_frames(&self) -> bool {
        matches!(self, Self::Compact(_))
    }

    /// Encodes a call. For a two-way call, `answer` has the call's number and how long its caller
    /// waits.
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

    pub(crate) fn answer(&self, call_id: &CallId, answer: &Answer) -> Result<Vec<u8>, String> {
        match (self, call_id) {
            (Self::Compact(compact), CallId::Number(number)) => {
                Ok(compact.answer(*number, answer)?)
            }
            (Self::Soap(soap), CallId::MessageId(id)) => soap.answer(id, answer),
            _ => Err("the call came in another dialect".into()),
        }
    }

    pub(crate) fn control(&self, control: Control) -> Option<Vec<u8>> {
        self.has_control_frames().then(|| Compact::control(control))
    }

    /// Decodes an envelope, or returns `None` if it needs no action. Envelopes must be decoded in
    /// order.
    pub(crate) fn read(&self, payload: &Bytes, service: &Service) -> Result<Option<Frame>, String> {
        match self {
            Self::Compact(compact) => Ok(compact.read(payload, |name| service.operation(name))?),
            Self::Soap(soap) => soap.read(payload, service),
        }
    }
}
