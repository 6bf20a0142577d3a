//! The header that orders the copies in the parking queues.
//!
//! `wirecall-parked` is the text `VERSION:PASS:POSITION`, in decimal. The version is 1. A worker
//! that finds any other leaves the message in its queue, and reports the error.

use lapin::{BasicProperties, types::AMQPValue};
use wirecall_core::{Error, ErrorKind, Message, Result};

use super::{ROUTING_KEY, bytes};
use crate::Properties;

pub(super) const HEADER: &str = "wirecall-parked";
const VERSION: &str = "1";

/// Where a copy stands in its parking group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// The pass that copied the message within its group, or zero if none has. Of a group's two
    /// queues, the one whose first message has the lower pass is the source.
    pub(crate) pass: u64,
    /// This ascends within a queue, so that it can restore the order of redeliveries.
    pub(crate) position: u64,
}

impl Stamp {
    /// Stamps the `properties` of a copy of `original`. The copy also keeps the original's routing
    /// key, which would otherwise be the name of a parking queue.
    pub(crate) fn add_to(self, properties: BasicProperties, original: &Message) -> BasicProperties {
        let mut headers = properties.headers().clone().unwrap_or_default();
        let text = format!("{VERSION}:{}:{}", self.pass, self.position);
        headers.insert(HEADER.into(), AMQPValue::LongString(text.into()));
        if let Some(original) = original.properties::<Properties>() {
            headers.insert(ROUTING_KEY.into(), bytes(original.routing_key().as_bytes()));
        }
        properties.with_headers(headers)
    }

    /// Reads a delivered message's stamp. A message that another program has put in a parking queue
    /// has none, and gets the default.
    pub(crate) fn of(message: &Message) -> Result<Self> {
        let headers = message.properties::<Properties>().and_then(|it| it.basic.headers().as_ref());
        let text = headers.and_then(|headers| headers.inner().get(HEADER)).map(super::text);
        text.map_or(Ok(Self::default()), |text| Self::parse(&text))
    }

    fn parse(text: &str) -> Result<Self> {
        let stamp = || {
            let (pass, position) =
                text.strip_prefix(VERSION)?.strip_prefix(':')?.split_once(':')?;
            Some(Self { pass: pass.parse().ok()?, position: position.parse().ok()? })
        };
        stamp().ok_or_else(|| {
            let text = format!(
                "a parked message is marked {text:.40?}, and this program knows only version \
                 {VERSION}; build it with a newer wirecall"
            );
            Error::new(ErrorKind::Unsupported, text)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stamp_is_a_stored_format_and_handlers_do_not_see_it() {
        let stamp = Stamp { pass: 3, position: 1 << 50 };
        let mut delivery = lapin::message::Delivery::mock(1, "".into(), "q".into(), false, vec![]);
        delivery.properties = stamp.add_to(BasicProperties::default(), &Message::default());
        let header = &delivery.properties.headers().as_ref().unwrap().inner()["wirecall-parked"];
        assert_eq!(crate::wire::text(header), "1:3:1125899906842624");

        let message = crate::wire::decode(delivery).message;
        assert_eq!((Stamp::of(&message).unwrap(), message.headers().len()), (stamp, 0));
        for newer in ["2:3:4", "11:3:4"] {
            assert_eq!(Stamp::parse(newer).unwrap_err().kind(), ErrorKind::Unsupported);
        }
    }
}
