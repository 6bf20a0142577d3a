//! `orders-worker [ADDRESS]` handles orders until it is stopped.

use wirecall::Host;
use wirecall_examples::{DEFAULT_ADDRESS, OrdersService, Shop, endpoint};

#[tokio::main]
async fn main() -> wirecall::Result<()> {
    wirecall_examples::show_logs();
    let address = std::env::args().nth(1).unwrap_or_else(|| DEFAULT_ADDRESS.into());

    // On SIGINT or SIGTERM, this lets running handlers finish before it returns.
    Host::new().serve(endpoint(&address), OrdersService::new(Shop)).run().await
}
