//! JSON and SOAP over HTTP: the routes, statuses and tokens, and `HttpService`.

use std::{fmt, io, net::SocketAddr};

use http_body_util::{BodyExt, Full};
use serde::{Deserialize, Serialize};
use tower::ServiceExt;
use wirecall::{
    Bytes, Context, Endpoint, ErrorKind, Fault, Problem, Producer,
    http::{Claims, HttpService, ResponseBody},
    wcf::{DataContract, Soap},
};

use crate::{direct::serve, http_request, json, run};

const JSON: &str = "content-type: application/json\r\n";
const SECRET: &str = "a-secret-for-this-test-and-no-other";
/// Signed with `SECRET`, for the issuer `login` and the audience `billing`. Its claims are
/// `"sub":"ada","scope":"read accounts","level":3`, and it expires in the year 2200.
const TOKEN: &str = "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9.eyJpc3MiOiJsb2dpbiIsImF1ZCI6ImJpbGxpbmciLCJzdWIiOiJhZGEiLCJzY29wZSI6InJlYWQgYWNjb3VudHMiLCJsZXZlbCI6MywiZXhwIjo3MjU4MTE4NDAwfQ.VqWNopZ40ZZGl33f_VR-KOmUHO8AqB4N1PylrdxVNvI";

#[derive(Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Billing")]
pub struct NoSuchInvoice {
    pub number: i32,
}

impl fmt::Display for NoSuchInvoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "there is no invoice {}", self.number)
    }
}

impl std::error::Error for NoSuchInvoice {}

#[wirecall::contract(wcf, namespace = "urn:billing", version = "3")]
pub trait Invoices {
    #[two_way(fault = NoSuchInvoice)]
    async fn total(&self, number: i32) -> Result<i64, Fault>;
    #[two_way(policy = "accounts")]
    #[wcf(reply_action = "urn:billing/me", reply = "Me", result = "Name")]
    async fn who(&self, cx: &Context) -> Result<String, Fault>;
    #[one_way]
    async fn remind(&self, cx: &Context) -> Result<(), Fault>;
}

pub struct Ledger;

impl Invoices for Ledger {
    async fn total(&self, number: i32) -> Result<i64, Fault> {
        match number {
            7 => Ok(4200),
            8 => Err(Problem::new(409, "The invoice is paid").with_type("urn:paid").into()),
            9 => Err(io::Error::other("a s3cret"))?,
            _ => Err(NoSuchInvoice { number })?,
        }
    }

    async fn who(&self, cx: &Context) -> Result<String, Fault> {
        let claims: &Claims = cx.get().ok_or("no token")?;
        Ok(format!("{} {}", claims.subject().unwrap(), claims.get::<u8>("level").unwrap()))
    }

    async fn remind(&self, cx: &Context) -> Result<(), Fault> {
        cx.peer().and_then(|peer| peer.address).ok_or("no address")?;
        Ok(())
    }
}

pub fn endpoint(address: &str) -> Endpoint {
    Endpoint::new(address)
        .policy("accounts", |cx| cx.get::<Claims>().is_some_and(|it| it.has("scope", "accounts")))
}

#[test]
fn any_http_client_can_call() {
    run(async {
        let address =
            "http://127.0.0.1:0/invoices?read-timeout=1m&idle-timeout=5m&max-connections=99";
        let (running, address) = serve(endpoint(address), InvoicesService::new(Ledger)).await?;
        let host = address.split('/').nth(2).unwrap();
        let total = |body| http_request(host, "POST /invoices/total", JSON, body);

        assert_eq!(total(r#"{"number":7}"#).await, (200, "4200".to_owned()));
        let (status, body) = total(r#"{"number":1}"#).await;
        let problem = json(body);
        assert_eq!([&problem["fault"], &problem["version"]], ["NoSuchInvoice", "3"]);
        assert_eq!((status, &problem["data"]["number"]), (422, &1.into()));
        let (status, body) = total(r#"{"number":8}"#).await;
        assert_eq!((status, &json(body)["type"]), (409, &"urn:paid".into()));
        let (status, body) = total(r#"{"number":9}"#).await;
        assert!(status == 500 && !body.contains("s3cret"));
        assert_eq!(total("{").await.0, 400);
        for (path, status) in [("Invoices.remind", 202), ("missing", 404), ("who", 403)] {
            assert_eq!(
                http_request(host, &format!("POST /invoices/{path}"), JSON, "{}").await.0,
                status
            );
        }

        let headers = "content-type: text/xml\r\nsoapaction: \"urn:billing/IInvoices/Total\"\r\n";
        let envelope = r#"<e:Envelope xmlns:e="http://schemas.xmlsoap.org/soap/envelope/"><e:Body>
            <Total xmlns="urn:billing"><number>7</number></Total></e:Body></e:Envelope>"#;
        let (status, body) = http_request(host, "POST /invoices", headers, envelope).await;
        assert!(status == 200 && body.contains("TotalResult>4200<"), "{body}");
        for query in ["wsdl", "singleWsdl"] {
            let (status, wsdl) =
                http_request(host, &format!("GET /invoices?{query}"), "", "").await;
            assert!(status == 200 && wsdl.contains("urn:billing/IInvoices/Total"));
        }
        Ok(running.shutdown().await?)
    });
}

#[test]
fn a_generated_client_presents_a_token_in_json_and_in_soap() {
    run(async {
        let options = format!("issuer=login&audience=billing&jwt-secret={SECRET}&anonymous=true");
        let endpoint = endpoint(&format!("http://127.0.0.1:0/invoices?{options}"));
        let (running, address) = serve(endpoint, InvoicesService::new(Ledger)).await?;
        let builder = || Producer::builder(format!("{address}?token={TOKEN}"));
        for builder in
            [builder(), builder().codec(Soap::basic_http()), builder().codec(Soap::text())]
        {
            let invoices = InvoicesClient::from(builder.connect().await?);
            assert_eq!((invoices.total(7).await?, invoices.who().await?), (4200, "ada 3".into()));
            invoices.remind().await?;
            assert_eq!(
                invoices.total(1).await.unwrap_err().detail(),
                Some(&NoSuchInvoice { number: 1 })
            );
            let error = invoices.total(8).await.unwrap_err();
            assert_eq!(error.fault().and_then(|it| it.problem()).map(Problem::status), Some(409));
        }
        let anonymous = InvoicesClient::connect(&address).await?;
        assert_eq!(anonymous.who().await.unwrap_err().kind(), ErrorKind::Denied);
        assert_eq!(
            anonymous.who().header("authorization", format!("Bearer {TOKEN}")).await?,
            "ada 3"
        );
        Ok(running.shutdown().await?)
    });
}

#[test]
fn an_application_mounts_the_service_in_its_own_server() {
    run(async {
        let service =
            HttpService::new(endpoint("http://localhost/invoices"), InvoicesService::new(Ledger))?;
        for (operation, status, expected) in [("total", 200, "4200"), ("remind", 202, "")] {
            let request = http::Request::post(format!("/invoices/{operation}"))
                .header("content-type", "application/json")
                .extension(SocketAddr::from(([127, 0, 0, 1], 1)))
                .body(Full::new(Bytes::from(r#"{"number":7}"#)))?;
            // The service never fails, so this pattern is irrefutable.
            let Ok(response) = tokio::spawn(service.clone().oneshot(request)).await?;
            assert_eq!(response.status(), status);
            let body: ResponseBody = response.into_body();
            assert_eq!(body.collect().await?.to_bytes(), expected);
        }
        Ok(())
    });
}
