//! A small shop: the contract that both sides share, its handlers, and some orders to send.
//!
//! `orders` runs both sides in one process. `orders-worker` and `orders-producer` run one each.
//! `orders-configured` is the worker with its address and settings in a file. `orders-both` serves the
//! contract on a queue and on `net.tcp` at once.

#[cfg(feature = "http")]
pub mod invoices;
mod shop;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use shop::{Shop, endpoint};
use wirecall::{Context, Fault};

/// The queue that the worker and the producer use, unless they are given another address.
pub const DEFAULT_ADDRESS: &str = "net.sqlite:queues.db#orders";

/// What the shop can be asked to do.
#[wirecall::contract]
pub trait Orders {
    /// Takes payment for an order, and ships it.
    #[one_way]
    async fn place(&self, cx: &Context, order: Order) -> Result<(), Fault>;
}

/// One customer's order for one item.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Order {
    /// The order's number.
    pub number: u32,
    /// Who ordered it. As the message's key, this keeps each customer's orders in sequence.
    pub customer: String,
    /// What they want.
    pub item: String,
}

/// A dozen orders from four customers. The [`Shop`] fails once on the cake, and rejects the unicorn.
pub fn sample_orders() -> impl Iterator<Item = Order> {
    let items = "tea coffee cake milk bread jam honey unicorn rice figs salt soap".split(' ');
    (1..).zip(items).map(|(number, item)| Order {
        number,
        customer: format!("customer-{}", number % 4),
        item: item.to_owned(),
    })
}

/// Prints what wirecall logs through `tracing`: retries, dead letters and lost connections.
///
/// The filter leaves out wirecall's spans, which would crowd each line, and RabbitMQ's client, which
/// logs routine events as errors.
pub fn show_logs() {
    let logs = tracing_subscriber::fmt().with_env_filter("info,lapin=off,wirecall::span=off");
    logs.with_writer(std::io::stderr).init();
}
