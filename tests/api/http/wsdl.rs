//! The generated WSDL. The integration tests have third-party clients read it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use wirecall::{Endpoint, Fault, Host, wcf::DataContract};

use super::{TestServer, assert_response, http_request};
use crate::shop::CallLog;

#[tokio::test]
async fn the_wsdl_has_the_address_at_which_it_was_asked_for() {
    let server = TestServer::at("").await;
    let own = format!("<soap:address location=\"{}\"/>", server.address);
    for (query, headers, location) in [
        ("wsdl", "", &*own),
        ("singleWSDL", "x-forwarded-host: \"/><b>\r\n", &own),
        (
            "wsdl",
            "x-forwarded-host: a&b.example, inner\r\nx-forwarded-proto: https\r\n",
            "\"https://a&amp;b.example/counter\"",
        ),
    ] {
        assert_response(
            server.send(&format!("GET /counter?{query}"), headers, "").await,
            200,
            location,
        );
    }
}

#[tokio::test]
async fn a_frozen_wsdl_is_served_as_it_is() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{feff}<frozen/>\r\n").unwrap();
    let server = TestServer::at(&format!("wsdl={}", file.path().display())).await;
    assert!(
        server.send("GET /counter?wsdl", "", "").await.1.ends_with("\r\n\r\n\u{feff}<frozen/>\r\n")
    );
}

#[derive(Serialize, Deserialize, DataContract)]
#[wcf(namespace = "urn:base")]
struct Thing {
    id: uuid::Uuid,
}

#[derive(Serialize, Deserialize, DataContract)]
#[wcf(namespace = "urn:tree")]
struct Branch {
    #[wcf(base)]
    thing: Thing,
    twigs: Vec<Branch>,
    sizes: BTreeMap<String, Option<i32>>,
    photo: Vec<u8>,
}

#[wirecall::contract(wcf)]
trait Garden {
    #[one_way]
    async fn plant(&self, #[wcf(header)] tenant: Option<String>, tree: Branch)
    -> Result<(), Fault>;
}

impl Garden for CallLog {
    async fn plant(&self, _: Option<String>, _: Branch) -> Result<(), Fault> {
        Ok(())
    }
}

#[tokio::test]
async fn every_type_that_the_wsdl_names_is_defined_once() {
    let host = Host::new()
        .serve(Endpoint::new("http://127.0.0.1:0"), GardenService::new(CallLog::default()));
    let host = host.start().await.unwrap();
    let (_, wsdl) = http_request(&host.status()[0].address[7..], "GET /?wsdl", "", "").await;
    let values = |attribute| {
        Vec::from_iter(wsdl.split(attribute).skip(1).map(|it| it.split('"').next().unwrap()))
    };
    let named = [" type=\"n", " base=\"n"].map(values).concat();
    assert_eq!(named.len(), 6, "{wsdl}");
    for name in named.into_iter().map(|it| it.split_once(':').unwrap().1) {
        assert_eq!(wsdl.matches(&format!("Type name=\"{name}\"")).count(), 1, "{name}");
    }
    assert!(
        wsdl.contains("<soap:header ")
            && wsdl.contains("xs:base64Binary")
            && !wsdl.contains("wsdl:output")
    );
}

#[wirecall::contract(wcf)]
trait Factory {
    #[one_way]
    async fn plant(&self, power: i32) -> Result<(), Fault>;
}

impl Factory for CallLog {
    async fn plant(&self, _: i32) -> Result<(), Fault> {
        Ok(())
    }
}

#[tokio::test]
async fn contracts_that_one_wsdl_cannot_describe_get_none() {
    let both = wirecall::Router::new().with(GardenService::new(CallLog::default()));
    let both = both.with(FactoryService::new(CallLog::default()));
    let host = Host::new().serve(Endpoint::new("http://127.0.0.1:0"), both).start().await.unwrap();
    assert_response(
        http_request(&host.status()[0].address[7..], "GET /?wsdl", "", "").await,
        404,
        "`Plant`",
    );
}
