//! `orders-configured FILE` handles orders as FILE says, until it is stopped. `wirecall.toml` in
//! this package is such a file.
//!
//! `orders-configured FILE --asyncapi` checks the file, and prints what the worker would serve.

use std::{env, time::Duration};

use wirecall::{Endpoint, Host};
use wirecall_examples::{OrdersService, Shop};

#[tokio::main]
async fn main() -> wirecall::Result<()> {
    wirecall_examples::show_logs();
    let file = env::args_os().nth(1).unwrap_or_else(|| "wirecall.toml".into());

    // What the code sets is a default, which the file can change.
    let endpoint = Endpoint::named("orders").timeout(Duration::from_secs(60));
    let host = Host::from_config(file)?.serve(endpoint, OrdersService::new(Shop));

    if env::args_os().nth(2).is_some_and(|flag| flag == "--asyncapi") {
        println!("{}", host.asyncapi("Shop", env!("CARGO_PKG_VERSION"))?);
        return Ok(());
    }
    host.run().await
}
