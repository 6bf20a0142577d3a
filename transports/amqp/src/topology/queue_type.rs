//! Discovers a queue's type and arguments.
//!
//! AMQP has no way to ask for them. But when a declaration differs from the existing queue, the
//! broker's refusal names one difference. So a few declarations, each corrected by the last
//! refusal, find them all.

use lapin::{
    options::QueueDeclareOptions,
    types::{AMQPValue, FieldTable},
};
use wirecall_core::{ErrorKind, Result};

use crate::{
    address::Settings,
    connection::AmqpConnection,
    error::failed,
    topology::{DelayTier, QueueRole, table},
    wire,
};

/// The most declarations to try, which is more than the number of arguments a queue can have.
const MAX_DECLARATIONS: usize = 32;
/// A delivery limit at least this high will never be reached, and counts as no limit.
const UNREACHABLE_LIMIT: u64 = 1_000_000_000;
/// RabbitMQ 4's delivery limit for a queue that declares none.
pub(crate) const DEFAULT_DELIVERY_LIMIT: u64 = 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum QueueType {
    Classic {
        auto_delete: bool,
        single_active: bool,
    },
    Quorum {
        /// How often a message may be returned before the broker deletes it. It is `None` if the
        /// limit is too high to be reached.
        limit: Option<u64>,
        single_active: bool,
    },
    Stream,
    /// The type could not be discovered, for the given reason.
    Unknown(String),
}

impl QueueType {
    /// Discovers the type of `queue`, which must exist.
    pub(crate) async fn discover(
        queue: QueueRole,
        connection: &AmqpConnection,
        settings: &Settings,
    ) -> Result<Self> {
        let name = queue.name(settings);
        // A delay tier has RabbitMQ 4's default limit, but that deletes nothing. The broker
        // dead-letters the message to the main queue, where a worker finds that it is not due.
        if is_delay_tier(&name, connection).await? {
            return Ok(Self::Quorum { limit: None, single_active: false });
        }
        let mut declaration = Declaration {
            options: QueueDeclareOptions::durable(),
            arguments: queue.arguments(settings),
        };
        for _ in 0..MAX_DECLARATIONS {
            let (channel, arguments) = (connection.channel().await?, declaration.arguments.clone());
            let declared =
                channel.queue_declare(name.as_str().into(), declaration.options, arguments);
            let Err(error) = declared.await.map_err(failed("declare it")) else {
                return Ok(declaration.queue_type());
            };
            if !matches!(error.kind(), ErrorKind::Refused | ErrorKind::Denied) {
                return Err(error);
            }
            if declaration.correct(&error.to_string()).is_none() {
                return Ok(Self::Unknown(error.to_string()));
            }
        }
        Ok(Self::Unknown("the broker has refused each declaration of it".into()))
    }

    /// Whether the broker may delete a message for being delivered too often.
    pub(crate) fn has_delivery_limit(&self) -> bool {
        matches!(self, Self::Quorum { limit: Some(_), .. } | Self::Unknown(_))
    }

    pub(crate) fn is_single_active(&self) -> bool {
        matches!(
            self,
            Self::Classic { single_active: true, .. } | Self::Quorum { single_active: true, .. }
        )
    }
}

/// Whether the existing queue `name` has both the name and the arguments of a delay tier.
async fn is_delay_tier(name: &str, connection: &AmqpConnection) -> Result<bool> {
    let Some((main, tier)) = DelayTier::parse_name(name) else { return Ok(false) };
    let parent = main.strip_suffix(".wirecall");
    let arguments = table(tier.arguments(parent.unwrap_or(main), parent.is_some()));
    let channel = connection.channel().await?;
    Ok(channel.queue_declare(name.into(), QueueDeclareOptions::durable(), arguments).await.is_ok())
}

/// The `queue.declare` to try next.
struct Declaration {
    options: QueueDeclareOptions,
    arguments: FieldTable,
}

impl Declaration {
    /// Corrects the declaration from the broker's refusal. Returns `None` if the refusal is
    /// truncated or has none of these forms:
    ///
    /// - `inequivalent arg 'NAME' .. but current is none`
    /// - `.. but current is 'VALUE'`
    /// - `.. but current is the value 'VALUE' of type 'TYPE'`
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

    fn queue_type(&self) -> QueueType {
        let get = |name| self.arguments.inner().get(name);
        let single_active = get("x-single-active-consumer") == Some(&AMQPValue::Boolean(true));
        match get("x-queue-type").map(wire::text).as_deref().unwrap_or("classic") {
            "classic" => {
                QueueType::Classic { auto_delete: self.options.auto_delete, single_active }
            }
            // A limit of -1 also counts as limited. RabbitMQ 4 reads it as no limit, but 3.10 reads
            // it as allowing no second delivery.
            "quorum" => {
                let own = get("x-delivery-limit").map(wire::number).filter(|&limit| limit > 0);
                let limit = Some(own.unwrap_or(DEFAULT_DELIVERY_LIMIT))
                    .filter(|&limit| limit < UNREACHABLE_LIMIT);
                QueueType::Quorum { limit, single_active }
            }
            "stream" => QueueType::Stream,
            other => QueueType::Unknown(format!("its type is `{other}`")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_truncated_refusal_corrects_nothing() {
        let refusal = "inequivalent arg 'x-delivery-limit' for queue 'q' in vhost '/': received \
                       none but current is the value '2000000000' of type 'signedint'";
        let mut declaration = Declaration {
            options: QueueDeclareOptions::durable(),
            arguments: FieldTable::default(),
        };
        for end in 0..refusal.len() {
            assert_eq!(declaration.correct(&format!("{}...", &refusal[..end])), None);
        }
        assert_eq!(declaration.correct(refusal), Some(()));
        let limit = &declaration.arguments.inner()["x-delivery-limit"];
        assert_eq!(*limit, AMQPValue::LongLongInt(2_000_000_000));
    }
}
