//! The worker's settings and its handler.

use std::time::Duration;

use wirecall::{Context, Endpoint, Fault};

use crate::{Order, Orders};

/// The worker's settings, which are the same on every transport.
pub fn endpoint(address: &str) -> Endpoint {
    Endpoint::new(address)
        .concurrency(4)
        .attempts(3)
        .backoff(Duration::from_millis(500), Duration::from_secs(5))
}

/// Handles orders. A real handler would hold a database pool and the like.
#[derive(Debug)]
pub struct Shop;

impl Orders for Shop {
    async fn place(&self, cx: &Context, order: Order) -> Result<(), Fault> {
        if order.item == "unicorn" {
            // No retry can help, so this goes straight to the dead letters.
            return Err(Fault::permanent(format!("order {}: unicorns are not sold", order.number)));
        }
        // Any other error is retried. Meanwhile this customer's later orders wait, and other
        // customers' orders go on.
        take_payment(&order, cx.attempt()).await?;

        println!("shipped order {:>2} to {}: {}", order.number, order.customer, order.item);
        Ok(())
    }
}

/// Stands in for a payment service that is slow, and that drops the first payment for a cake.
async fn take_payment(order: &Order, attempt: u32) -> Result<(), String> {
    tokio::time::sleep(Duration::from_millis(100)).await;
    if order.item == "cake" && attempt == 1 {
        return Err(format!("order {}: the payment service is busy", order.number));
    }
    Ok(())
}
