//! SOAP over HTTP, with zeep or Mono at one end.

use std::env;

use wirecall::{Endpoint, ErrorKind, Host, Producer, Running, wcf::Soap};
use wirecall_examples::invoices::{InvoicesService, Ledger};
use wirecall_integration_tests::{Mono, ports::Port, process::Folder, soap_clients};

use super::net_tcp::{OutOfStock, StockClient, item};
use crate::harness::eventually;

const SEEN: &str = "\
North|5|soon|Paid|tea <&>=250,cake=1099511627776
South|||Open|tea <&>=250
1,2
2
there is no invoice 9: 9
";

async fn invoices() -> (Running, String) {
    let service = InvoicesService::new(Ledger::default());
    let host = Host::new().serve(Endpoint::new("http://127.0.0.1:0/invoices"), service);
    let host = host.start().await.unwrap();
    let address = host.status().remove(0).address;
    (host, address)
}

#[tokio::test]
async fn zeep_calls_every_operation_in_both_versions_of_soap() {
    for port in ["BasicHttpBinding_IInvoices", "Soap12Binding_IInvoices"] {
        let (_host, address) = invoices().await;
        assert_eq!(soap_clients::zeep(&address, port).await, SEEN);
    }
}

#[tokio::test]
async fn a_proxy_from_monos_svcutil_calls_every_operation() {
    let (_host, address) = invoices().await;
    assert_eq!(soap_clients::svcutil(&address).await, SEEN);
}

#[tokio::test]
async fn our_client_calls_a_mono_service() {
    let (port, folder) = (Port::reserve(), Folder::new_in(&env::temp_dir()));
    let address = format!("http://{}/store", port.address());
    let mono = Mono::duplex(&["serve", &address, "stock"], &folder).await;
    let producer = Producer::builder(address).codec(Soap::basic_http()).connect().await;
    let stock = StockClient::from(producer.unwrap());

    assert_eq!(stock.take("tea".into(), 2).await.unwrap(), item("tea", 2));
    let error = stock.take("tea".into(), 10).await.unwrap_err();
    assert_eq!(
        (error.kind(), error.detail()),
        (ErrorKind::Fault, Some(&OutOfStock { sku: "tea".into() }))
    );
    stock.reset().await.unwrap();
    stock.note("from wirecall".into()).await.unwrap();
    eventually("Mono has the note", || mono.output().contains("note from wirecall")).await;
}
