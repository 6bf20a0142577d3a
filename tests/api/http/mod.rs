//! SOAP and JSON over HTTP, on loopback.

mod bad_input;
mod calls;
mod tokens;
mod wsdl;

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};
use wirecall::{Context, Endpoint, Fault, Host, Problem, Running, http::Claims, wcf::DataContract};

use crate::shop::CallLog;

const JSON: &str = "content-type: application/json\r\n";

#[derive(Debug, PartialEq, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Post")]
struct TooHeavy {
    grams: i32,
}

impl fmt::Display for TooHeavy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} g is too heavy", self.grams)
    }
}

impl std::error::Error for TooHeavy {}

// The counter of a post office.
#[wirecall::contract(wcf, namespace = "urn:post", version = "5")]
trait Counter {
    async fn echo(&self, text: String) -> Result<String, Fault>;
    #[two_way(fault = TooHeavy)]
    async fn fail(&self, how: String) -> Result<(), Fault>;
    #[one_way]
    async fn post(&self, millis: i32) -> Result<(), Fault>;
    async fn who(&self, cx: &Context) -> Result<String, Fault>;
    #[two_way(policy = "staff")]
    async fn open_safe(&self) -> Result<(), Fault>;
}

impl Counter for CallLog {
    async fn echo(&self, text: String) -> Result<String, Fault> {
        Ok(text)
    }

    async fn fail(&self, how: String) -> Result<(), Fault> {
        Err(match &*how {
            "declared" => TooHeavy { grams: 7 }.into(),
            "hidden" => "the s3cret is out".into(),
            "mapped" => std::io::Error::other("the s3cret is out").into(),
            _ => Fault::visible(how),
        })
    }

    async fn post(&self, millis: i32) -> Result<(), Fault> {
        self.write("posting");
        sleep(Duration::from_millis(millis.try_into()?)).await;
        self.write("posted");
        Ok(())
    }

    async fn who(&self, cx: &Context) -> Result<String, Fault> {
        let (subject, peer) = (cx.get::<Claims>().and_then(Claims::subject), cx.peer().unwrap());
        let names = [
            subject,
            peer.name.as_deref(),
            cx.header("tenant"),
            cx.header("authorization"),
            cx.key(),
        ];
        Ok(format!(
            "{} {}",
            names.map(|it| it.unwrap_or("-")).join(" "),
            peer.address.unwrap().ip()
        ))
    }

    async fn open_safe(&self) -> Result<(), Fault> {
        self.write("opened");
        Ok(())
    }
}

fn endpoint(address: impl AsRef<str>) -> Endpoint {
    let is_staff = |cx: &Context| cx.get::<Claims>().is_some_and(|it| it.has("scope", "staff"));
    Endpoint::new(address).policy("staff", is_staff).map_error(|_, fault| {
        match fault.error().is::<std::io::Error>() {
            true => {
                Problem::new(409, "Shut").with_type("urn:shut").with_detail("Try later.").into()
            }
            false => fault,
        }
    })
}

/// A running host that serves [`Counter`] on one HTTP endpoint.
struct TestServer {
    host: Running,
    address: String,
    call_log: CallLog,
}

impl TestServer {
    async fn at(options: &str) -> Self {
        Self::with(endpoint(format!("http://127.0.0.1:0/counter?{options}"))).await
    }

    async fn with(endpoint: Endpoint) -> Self {
        let call_log = CallLog::default();
        let host = Host::new().serve(endpoint, CounterService::new(call_log.clone()));
        let host = host.start().await.unwrap();
        Self { address: host.status().remove(0).address, host, call_log }
    }

    async fn post(&self, path: &str, headers: &str, body: &str) -> (u16, String) {
        let length = body.len();
        self.send(
            &format!("POST /counter{path}"),
            &format!("{headers}content-length: {length}\r\n"),
            body,
        )
        .await
    }

    async fn send(&self, line: &str, headers: &str, body: &str) -> (u16, String) {
        http_request(self.address.split('/').nth(2).unwrap(), line, headers, body).await
    }
}

/// Sends one request, and returns the status and the whole response.
async fn http_request(host: &str, line: &str, headers: &str, body: &str) -> (u16, String) {
    let (mut socket, mut response) = (TcpStream::connect(host).await.unwrap(), String::new());
    let request =
        format!("{line} HTTP/1.1\r\nhost: {host}\r\nconnection: close\r\n{headers}\r\n{body}");
    socket.write_all(request.as_bytes()).await.unwrap();
    timeout(Duration::from_secs(60), socket.read_to_string(&mut response)).await.unwrap().unwrap();
    (response[9..12].parse().unwrap(), response)
}

#[track_caller]
fn assert_response((status, response): (u16, String), expected: u16, text: &str) {
    assert!(
        status == expected && response.contains(text) && !response.contains("s3cret"),
        "{text}: {response}"
    );
}

/// The headers and the body of a call in SOAP 1.1.
fn soap_11(operation: &str, arguments: &str) -> (String, String) {
    let headers = format!(
        "content-type: text/xml; charset=utf-8\r\nsoapaction: \"urn:post/ICounter/{operation}\"\r\n"
    );
    let call = format!(r#"<{operation} xmlns="urn:post">{arguments}</{operation}>"#);
    (
        headers,
        format!(
            r#"<e:Envelope xmlns:e="http://schemas.xmlsoap.org/soap/envelope/"><e:Body>{call}</e:Body></e:Envelope>"#
        ),
    )
}
