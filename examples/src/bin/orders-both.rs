//! `orders-both [QUEUE [DIRECT]]` serves one contract on a queue and on `net.tcp`, until it is stopped.
//!
//! ```sh
//! order='{"order":{"number":1,"customer":"ada","item":"tea"}}'
//! wirecall send 'net.sqlite:queues.db#orders' "$order"
//! wirecall call net.tcp://localhost:9000/orders Orders.place "$order"
//! ```

use wirecall::{Endpoint, Host};
use wirecall_examples::{DEFAULT_ADDRESS, OrdersService, Shop, endpoint};

#[tokio::main]
async fn main() -> wirecall::Result<()> {
    wirecall_examples::show_logs();
    let mut arguments = std::env::args().skip(1);
    let queue = arguments.next().unwrap_or_else(|| DEFAULT_ADDRESS.into());
    let direct = arguments.next().unwrap_or_else(|| "net.tcp://localhost:9000/orders".into());

    // An order from the queue is retried until it is handled or dead-lettered. A direct call has
    // one attempt.
    let host = Host::new()
        .serve(endpoint(&queue), OrdersService::new(Shop))
        .serve(Endpoint::new(direct), OrdersService::new(Shop));
    let running = host.start().await?;
    println!("listening at {}", running.status()[1].address);
    running.run().await
}
