//! The ADDRESS argument.

use wirecall::transport::{self, Address};

use crate::failure::Failure;

pub(crate) const HELP: &str =
    "The queue, such as net.sqlite:queues.db#orders or net.amqp://localhost/orders";

/// Checks an address without any I/O. What it returns is safe to show.
pub(crate) fn check(text: &str) -> Result<Address, Failure> {
    let address = text.parse()?;
    transport::find(&address)?.capabilities(&address)?;
    if address.scheme() == "net.memory" {
        tracing::warn!(%address, "this queue and its messages end with this process");
    }
    Ok(address)
}
