//! The ADDRESS argument.

use wirecall::transport::{self, Address};

use crate::failure::Failure;

pub(crate) const HELP: &str =
    "The queue, such as net.sqlite:queues.db#orders or net.amqp://localhost/orders";

/// Parses and checks an address without any I/O. The result displays with no password.
pub(crate) fn check(text: &str) -> Result<Address, Failure> {
    let address = text.parse()?;
    transport::find(&address)?.capabilities(&address)?;
    if address.scheme() == "net.memory" {
        tracing::warn!(%address, "this queue and its messages end with this process");
    }
    Ok(address)
}
