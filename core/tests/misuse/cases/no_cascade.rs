//! One mistake in a contract is one error, however much code uses the contract.

mod contract {
    #[wirecall::contract]
    pub trait Orders {
        #[one_way]
        async fn cancel(&self, reason: &str) -> Result<(), wirecall::Fault>;
    }
}

use contract::{Orders, OrdersClient, OrdersService};
extern crate wirecall_core as wirecall;

use wirecall::{Endpoint, Fault, Host};

struct Shop;

impl Orders for Shop {
    async fn cancel(&self, _: &str) -> Result<(), Fault> {
        Ok(())
    }
}

fn service() -> OrdersService<Shop> {
    OrdersService::new(Shop)
}

async fn run(address: &str) -> wirecall::Result<()> {
    OrdersClient::connect(address).await?.cancel("late").key("customer-7").await?;
    Host::new().serve(Endpoint::new(address), service()).run().await
}

fn main() {
    let _ = run("net.memory://orders");
}
