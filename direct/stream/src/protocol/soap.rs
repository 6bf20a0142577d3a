//! SOAP 1.2 in binary XML, in which WS-Addressing correlates an answer with its call.

use std::sync::Arc;

use parking_lot::Mutex;
use wirecall_core::{
    __private::direct::{Answer, Service, SessionCodec},
    AnyCodec, Message,
};
use wirecall_wcf::session::{self, ANONYMOUS, Addressing, Reader, Received};

use crate::wire::{CallId, Frame};

const MAX_ID_LEN: usize = 255;
const MAX_ACTION_LEN: usize = 2048;

pub(crate) struct Soap {
    /// The `To` header of our calls.
    to: String,
    /// The start of each `MessageID` that we send. The rest of the id is the call's number.
    prefix: String,
    reader: Mutex<Reader>,
}

fn codec() -> wirecall_wcf::Soap {
    wirecall_wcf::Soap::binary().unlimited()
}

impl Soap {
    /// Returns `None` unless the client's codec is SOAP.
    pub(crate) fn for_client(chosen: &SessionCodec, via: &str) -> Option<Self> {
        let kinds = [codec().media_type(), wirecall_wcf::Soap::text().media_type()];
        kinds.contains(&super::content_type(chosen)).then(|| Self::new(via))
    }

    /// Returns `None` unless the service has a WCF contract.
    pub(crate) fn for_service(service: &Service) -> Option<(Self, SessionCodec)> {
        service.codec(codec().media_type())?;
        Some((Self::new(ANONYMOUS), Some(Arc::new(codec()))))
    }

    fn new(to: &str) -> Self {
        let [a, b, c] = [(); 3].map(|()| fastrand::u16(..));
        let prefix = format!("urn:uuid:{:08x}-{a:04x}-{b:04x}-{c:04x}-", fastrand::u32(..));
        Self { to: to.to_owned(), prefix, reader: Mutex::default() }
    }

    pub(super) fn call(&self, number: Option<u64>, message: &Message) -> Result<Vec<u8>, String> {
        let id = number.map(|number| format!("{}{number:012x}", self.prefix));
        session::write(
            message.body(),
            Addressing { id: id.as_deref(), relates_to: None, to: &self.to },
        )
    }

    pub(super) fn answer(&self, id: &str, answer: &Answer) -> Result<Vec<u8>, String> {
        let message = answer.as_ref().unwrap_or_else(|fault| &fault.message);
        session::write(message.body(), Addressing { id: None, relates_to: Some(id), to: &self.to })
    }

    pub(super) fn read(&self, payload: &[u8], service: &Service) -> Result<Option<Frame>, String> {
        let limit = service.limits().max_message_size.saturating_add(64 << 10);
        let Received { envelope, action, id, relates_to, fault } =
            self.reader.lock().read(payload, limit)?;
        let message = Message::new(envelope).with_content_type(codec().media_type());
        if let Some(id) = relates_to {
            let number =
                id.strip_prefix(&self.prefix).and_then(|it| u64::from_str_radix(it, 16).ok());
            let answer = match fault {
                None => Ok(message),
                Some(mut fault) => {
                    fault.message = message;
                    Err(Box::new(fault))
                }
            };
            return Ok(number.map(|number| Frame::Answer(number, answer)));
        }
        if let Some(fault) = fault {
            return Err(format!("a fault has come that names no call: {:?}", fault.text()));
        }
        if id.as_ref().is_some_and(|id| id.len() > MAX_ID_LEN) {
            return Err("a message's id is too long".into());
        }
        let mut action = action.unwrap_or_default();
        action.truncate(action.floor_char_boundary(MAX_ACTION_LEN));
        // An unknown action is used as the operation's name below, so it may also match an
        // operation by name.
        let operation =
            service.operation_with_action(&action).or_else(|| service.operation(&action));
        let message = message.with_id(id.clone().unwrap_or_default());
        let message = match operation {
            Some(operation) => message.with_op(operation.name),
            None => message.with_op(action),
        };
        // A one-way call may have an id too.
        let call_id =
            id.filter(|_| operation.is_none_or(|it| !it.is_one_way)).map(CallId::MessageId);
        Ok(Some(Frame::Call { call_id, timeout: None, operation, message }))
    }
}
