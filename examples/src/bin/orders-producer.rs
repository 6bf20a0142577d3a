//! `orders-producer [ADDRESS]` sends a dozen orders.
//!
//! On a broker, a producer creates no queue, so start `orders-worker` first.

use wirecall_examples::{DEFAULT_ADDRESS, OrdersClient, sample_orders};

#[tokio::main]
async fn main() -> wirecall::Result<()> {
    let address = std::env::args().nth(1).unwrap_or_else(|| DEFAULT_ADDRESS.into());

    let orders = OrdersClient::connect(address).await?;
    for order in sample_orders() {
        let (number, customer) = (order.number, order.customer.clone());
        // `Ok` means that the queue has stored the order.
        orders.place(order).key(customer).await?;
        println!("sent order {number}");
    }
    Ok(())
}
