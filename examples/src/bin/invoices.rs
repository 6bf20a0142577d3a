//! `invoices [ADDRESS]` serves SOAP and JSON until it is stopped.
//!
//! ```sh
//! curl 'http://localhost:8080/invoices?wsdl'
//! curl http://localhost:8080/invoices/get --json '{"number":7}'
//! ```

use wirecall::{Endpoint, Host};
use wirecall_examples::invoices::{InvoicesService, Ledger};

#[tokio::main]
async fn main() -> wirecall::Result<()> {
    wirecall_examples::show_logs();
    let address =
        std::env::args().nth(1).unwrap_or_else(|| "http://localhost:8080/invoices".into());
    Host::new().serve(Endpoint::new(address), InvoicesService::new(Ledger::default())).run().await
}
