//! What kind a queue is. AMQP has no way to ask, but a declaration that differs from the queue is
//! refused with one of the differences, so a few declarations find them all.

use lapin::{
    options::QueueDeclareOptions,
    types::{AMQPValue, FieldTable},
};
use wirecall_core::{ErrorKind, Result};

use crate::{address::Settings, connection::Link, error::failed, topology::Queue, wire};

/// More than a queue can have settings.
const MAX_GUESSES: usize = 32;
/// A delivery limit that nothing will reach.
const ENDLESS: u64 = 1_000_000_000;
/// RabbitMQ 4's limit for a queue that has none of its own.
pub(crate) const DEFAULT_LIMIT: u64 = 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Classic {
        auto_delete: bool,
        single_active: bool,
    },
    Quorum {
        /// How often a message may come back before it is deleted, if that can be reached.
        limit: Option<u64>,
        single_active: bool,
    },
    Stream,
    /// The broker does not tell, for this reason.
    Unknown(String),
}

impl Kind {
    /// The kind of `queue`, which must exist.
    pub(crate) async fn of(queue: Queue, link: &Link, settings: &Settings) -> Result<Self> {
        let name = queue.name(settings);
        let mut guess =
            Guess { options: QueueDeclareOptions::durable(), arguments: queue.arguments(settings) };
        for _ in 0..MAX_GUESSES {
            let (channel, arguments) = (link.channel().await?, guess.arguments.clone());
            let declared = channel.queue_declare(name.as_str().into(), guess.options, arguments);
            let Err(error) = declared.await.map_err(failed("declare it")) else {
                return Ok(guess.kind());
            };
            if !matches!(error.kind(), ErrorKind::Refused | ErrorKind::Denied) {
                return Err(error);
            }
            if guess.correct(&error.to_string()).is_none() {
                return Ok(Self::Unknown(error.to_string()));
            }
        }
        Ok(Self::Unknown("the broker has refused each declaration of it".into()))
    }

    /// Whether a message may be deleted for being delivered too often.
    pub(crate) fn is_limited(&self) -> bool {
        matches!(self, Self::Quorum { limit: Some(_), .. } | Self::Unknown(_))
    }

    pub(crate) fn is_single_active(&self) -> bool {
        matches!(
            self,
            Self::Classic { single_active: true, .. } | Self::Quorum { single_active: true, .. }
        )
    }
}

struct Guess {
    options: QueueDeclareOptions,
    arguments: FieldTable,
}

impl Guess {
    /// Learns from "inequivalent arg 'NAME' .. but current is none", or ".. is 'VALUE'", or ".. is
    /// the value 'VALUE' of type 'TYPE'". `None` if it says anything else, or is cut short.
    fn correct(&mut self, refusal: &str) -> Option<()> {
        let (name, rest) = refusal.split_once("inequivalent arg '")?.1.split_once('\'')?;
        let current = rest.rsplit_once(" but current is ")?.1;
        let mut arguments = self.arguments.inner().clone();
        if current == "none" {
            arguments.remove(name)?;
        } else {
            let (value, is_text) = match current.strip_prefix("the value '") {
                Some(typed) => {
                    let (value, kind) = typed.strip_suffix('\'')?.rsplit_once("' of type '")?;
                    (value, kind == "longstr")
                }
                None => (current.strip_prefix('\'')?.strip_suffix('\'')?, false),
            };
            match (name, value.parse(), value.parse()) {
                ("durable", Ok(flag), _) => self.options.durable = flag,
                ("auto_delete", Ok(flag), _) => self.options.auto_delete = flag,
                (_, flag, number) => {
                    let typed = flag.map(AMQPValue::Boolean).or(number.map(AMQPValue::LongLongInt));
                    let text = || AMQPValue::LongString(value.into());
                    let value = typed.ok().filter(|_| !is_text).unwrap_or_else(text);
                    arguments.insert(name.into(), value);
                }
            }
        }
        self.arguments = arguments.into();
        Some(())
    }

    fn kind(&self) -> Kind {
        let get = |name| self.arguments.inner().get(name);
        let single_active = get("x-single-active-consumer") == Some(&AMQPValue::Boolean(true));
        match get("x-queue-type").map(wire::text).as_deref().unwrap_or("classic") {
            "classic" => Kind::Classic { auto_delete: self.options.auto_delete, single_active },
            // A limit of -1 counts too: RabbitMQ 4 reads it as none, but 3.10 as no second delivery.
            "quorum" => {
                let own = get("x-delivery-limit").map(wire::number).filter(|&limit| limit > 0);
                let limit = Some(own.unwrap_or(DEFAULT_LIMIT)).filter(|&limit| limit < ENDLESS);
                Kind::Quorum { limit, single_active }
            }
            "stream" => Kind::Stream,
            other => Kind::Unknown(format!("its type is `{other}`")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_that_is_cut_short_teaches_nothing() {
        let refusal = "inequivalent arg 'x-delivery-limit' for queue 'q' in vhost '/': received \
                       none but current is the value '2000000000' of type 'signedint'";
        let mut guess =
            Guess { options: QueueDeclareOptions::durable(), arguments: FieldTable::default() };
        for end in 0..refusal.len() {
            assert_eq!(guess.correct(&format!("{}...", &refusal[..end])), None);
        }
        assert_eq!(guess.correct(refusal), Some(()));
        let limit = &guess.arguments.inner()["x-delivery-limit"];
        assert_eq!(*limit, AMQPValue::LongLongInt(2_000_000_000));
    }
}
