//! Requests that are wrong, large or slow.

use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use super::{JSON, TestServer, assert_response, endpoint, soap_11};

#[tokio::test]
async fn each_wrong_request_gets_its_status_and_a_fault_that_names_the_cause() {
    let server = TestServer::at("").await;
    let (headers, body) = soap_11("Post", "<millis>0</millis>");
    let in_headers = |from, to| (headers.replace(from, to), body.clone());
    let in_body = |from, to: &str| (headers.clone(), body.replace(from, to));
    let addressed = r#"<e:Header><Action xmlns="http://www.w3.org/2005/08/addressing">x</Action></e:Header><e:Body>"#;
    for ((headers, body), status, text) in [
        (
            in_headers("ICounter/Post", "ICounter/<b>"),
            500,
            "no operation has the action \"urn:post/ICounter/&lt;b&gt;\"",
        ),
        (in_headers("soapaction", "x-other"), 400, "names no action"),
        (in_headers("text/xml", "text/plain"), 415, "must be text/xml"),
        (in_headers("soapaction", "content-encoding: gzip\r\nsoapaction"), 415, "compressed"),
        (in_headers("text/xml", "application/soap+xml"), 500, "<s:Value>s:VersionMismatch<"),
        (
            in_body("schemas.xmlsoap.org/soap/envelope/", "www.w3.org/2003/05/soap-envelope"),
            500,
            "<faultcode>s:VersionMismatch<",
        ),
        (in_body("<e:Body>", addressed), 400, "not that of the HTTP header"),
        (
            in_body("<e:Envelope", "<!DOCTYPE a [<!ENTITY b 'c'>]><e:Envelope"),
            400,
            "cannot read the envelope",
        ),
        (in_body("</e:Envelope>", ""), 400, "cut off"),
        (in_body(">0<", ">soon<"), 400, "/Envelope/Body/Post/millis"),
        (in_body("<millis>", &"<a>".repeat(9000)), 400, "nested over 128 deep"),
        ((headers.clone(), String::new()), 400, "cannot read the envelope"),
    ] {
        let found = server.post("", &headers, &body).await;
        assert!(found.1.contains(":Fault>"), "{}", found.1);
        assert_response(found, status, text);
    }
    assert_response(
        server.post("/post", "content-type: text/plain\r\n", "{}").await,
        415,
        "application/json",
    );
    assert_response(server.send("GET /counter/who", "", "").await, 405, "allow: POST");
    assert_eq!(
        server.send("GET /counter", &format!("big: {}\r\n", "x".repeat(200_000)), "").await.0,
        431
    );
    assert!(server.call_log.lines().is_empty());
}

#[tokio::test]
async fn a_large_or_slow_body_is_refused_unread() {
    let server = TestServer::with(
        endpoint("http://127.0.0.1:0/counter?read-timeout=2s&idle-timeout=2s")
            .max_message_size(1000),
    )
    .await;
    let send = async |header: &str, body: &str| {
        server.send("POST /counter/echo", &format!("{JSON}{header}\r\n"), body).await
    };
    assert_response(send("content-length: 99999999999", "").await, 413, "over 1000 bytes");
    let endless = format!("258\r\n{}\r\n", " ".repeat(600)).repeat(2);
    assert_response(send("transfer-encoding: chunked", &endless).await, 413, "over 1000 bytes");

    let half_a_head = async {
        let mut socket =
            TcpStream::connect(server.address.split('/').nth(2).unwrap()).await.unwrap();
        socket.write_all(b"POST /counter HT").await.unwrap();
        timeout(Duration::from_secs(60), socket.read_to_end(&mut Vec::new()))
            .await
            .unwrap()
            .unwrap();
    };
    assert_response(tokio::join!(send("content-length: 9", "{"), half_a_head).0, 408, "too slowly");
}

#[tokio::test]
async fn a_request_over_the_buffer_is_refused_and_does_not_run() {
    let server =
        TestServer::with(endpoint("http://127.0.0.1:0/counter").concurrency(1).buffer(1, 1)).await;
    let second = async {
        while server.call_log.lines().is_empty() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        server.post("/post", JSON, r#"{"millis":0}"#).await
    };
    tokio::select! {
        first = server.post("/post", JSON, r#"{"millis":600000}"#) => panic!("{first:?}"),
        second = second => assert_response(second, 503, "it has not run"),
    }
    assert_eq!(server.call_log.lines(), ["posting"]);
}
