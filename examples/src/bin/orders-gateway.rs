//! `orders-gateway [QUEUE [HTTP]]` takes orders by SOAP, and answers 202 only once each is on the queue.
//! Its worker handles them from there, and could as well be another process.

use wirecall::{Endpoint, Fault, Host};
use wirecall_examples::{DEFAULT_ADDRESS, Order, OrdersClient, OrdersService, Shop, endpoint};

/// What the partner calls.
#[wirecall::contract(wcf)]
trait Intake {
    #[one_way]
    async fn submit(&self, number: u32, customer: String, item: String) -> Result<(), Fault>;
}

struct Gateway(OrdersClient);

impl Intake for Gateway {
    /// If the queue does not take the order, the partner gets a fault in place of the 202, and can try
    /// again.
    async fn submit(&self, number: u32, customer: String, item: String) -> Result<(), Fault> {
        let key = customer.clone();
        Ok(self.0.place(Order { number, customer, item }).key(key).await?)
    }
}

#[tokio::main]
async fn main() -> wirecall::Result<()> {
    wirecall_examples::show_logs();
    let mut arguments = std::env::args().skip(1);
    let queue = arguments.next().unwrap_or_else(|| DEFAULT_ADDRESS.into());
    let http = arguments.next().unwrap_or_else(|| "http://localhost:8080/intake".into());

    let gateway = Gateway(OrdersClient::connect(&queue).await?);
    let host = Host::new()
        .serve(Endpoint::new(http).concurrency(256), IntakeService::new(gateway))
        .serve(endpoint(&queue), OrdersService::new(Shop));
    let running = host.start().await?;
    println!("listening at {}", running.status()[0].address);
    running.run().await
}
