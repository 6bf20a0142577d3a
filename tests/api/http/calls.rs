//! Calls and faults, in JSON and in each version of SOAP.

use std::{net::SocketAddr, time::Duration};

use tokio::{net::TcpListener, time::sleep};
use wirecall::{
    ErrorKind, Host, Producer,
    wcf::{MessageVersion, Soap},
};

use super::{
    CounterClient, CounterService, JSON, TestServer, TooHeavy, assert_response, endpoint,
    http_request, soap_11,
};
use crate::{certificates::Certificates, shop::CallLog};

const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

#[tokio::test]
async fn our_client_gets_the_same_answers_in_json_and_in_each_soap() {
    let server = TestServer::at("").await;
    let soaps = [Soap::basic_http(), Soap::text(), Soap::text().version(MessageVersion::Soap12)];
    let builder = || Producer::builder(&server.address);
    for builder in soaps.map(|it| builder().codec(it)).into_iter().chain([builder()]) {
        let counter = CounterClient::from(builder.connect().await.unwrap());
        let text = "é </a:Action> ]]> & \"\r\n";
        assert_eq!(counter.echo(text.into()).await.unwrap(), text);
        assert_eq!(
            counter.who().header("Tenant", "north").key("k").await.unwrap(),
            "- - north - k 127.0.0.1"
        );
        let before = server.call_log.lines().len();
        counter.post(20).await.unwrap();
        assert_eq!(server.call_log.lines()[before..], ["posting", "posted"]);
        assert!(counter.post(-1).await.unwrap_err().fault().unwrap().is_unexpected());

        let fail = async |how: &str| {
            counter.fail(how.into()).header("traceparent", TRACE).await.unwrap_err()
        };
        let error = fail("declared").await;
        assert_eq!(
            (error.detail(), error.fault().unwrap().version()),
            (Some(&TooHeavy { grams: 7 }), Some("5"))
        );
        assert_eq!(fail("<b>").await.fault().unwrap().text(), "<b>");
        let error = fail("hidden").await;
        assert!(
            error.fault().unwrap().is_unexpected()
                && !format!("{:?}", error.fault()).contains("s3cret")
        );
        let error = fail("mapped").await;
        let problem = error.fault().unwrap().problem().unwrap();
        assert_eq!(
            (problem.status(), problem.title(), problem.type_uri()),
            (409, "Shut", Some("urn:shut"))
        );
        assert_eq!(
            (problem.detail(), problem.trace_id()),
            (Some("Try later."), Some(&TRACE[3..35]))
        );
        assert_eq!(counter.open_safe().await.unwrap_err().kind(), ErrorKind::Denied);
        counter.as_ref().close().await.unwrap();
    }
}

#[tokio::test]
async fn plain_calls_have_their_statuses_and_problem_details() {
    let server = TestServer::at("").await;
    for (path, body, status, text) in [
        ("/echo", r#"{"text":"hi"}"#, 200, "\r\n\"hi\""),
        ("/Counter.echo", "\u{feff}{\"text\":\"hi\"}\n", 200, "\r\n\"hi\""),
        ("/who", "", 200, "127.0.0.1"),
        ("/post", r#"{"millis":0}"#, 202, "content-length: 0"),
        (
            "/fail",
            r#"{"how":"declared"}"#,
            422,
            r#""fault":"TooHeavy","version":"5","data":{"grams":7}}"#,
        ),
        (
            "/fail",
            r#"{"how":"mapped"}"#,
            409,
            r#"{"type":"urn:shut","title":"Shut","status":409,"detail":"Try later.","traceId":""#,
        ),
        ("/fail", r#"{"how":"hidden"}"#, 500, "application/problem+json"),
        ("/open_safe", "{}", 403, "staff"),
        ("/echo", "{", 400, "cannot decode"),
        ("/%22%3Cb%3E", "{}", 404, r#"no operation has the name \"\\\"<b>\""#),
    ] {
        assert_response(server.post(path, JSON, body).await, status, text);
    }
    let other = format!("{JSON}wirecall-op: Counter.open_safe\r\n");
    assert_response(server.post("/who", &other, "{}").await, 200, "127.0.0.1");
}

#[tokio::test]
async fn soap_is_answered_in_its_own_version_and_addressing() {
    let server = TestServer::at("").await;
    let post = async |(headers, body): (String, String)| server.post("", &headers, &body).await;
    let reply =
        r#"<s:Body><EchoResponse xmlns="urn:post"><EchoResult>hi</EchoResult></EchoResponse>"#;
    assert_response(post(soap_11("Echo", "<text>hi</text>")).await, 200, reply);
    assert_response(post(soap_11("Post", "<millis>0</millis>")).await, 202, "content-length: 0");
    let fault = "<faultcode>s:Client</faultcode><faultstring>7 g is too heavy</faultstring><detail><TooHeavy ";
    assert_response(post(soap_11("Fail", "<how>declared</how>")).await, 500, fault);
    assert_response(post(soap_11("Fail", "<how>mapped</how>")).await, 500, "<status>409</status>");
    assert_response(
        post(soap_11("Fail", "<how>&lt;b>&#1;</how>")).await,
        500,
        ">&lt;b&gt;\u{fffd}<",
    );

    let body = concat!(
        r#"<e:Envelope xmlns:e="http://www.w3.org/2003/05/soap-envelope" xmlns:w="http://www.w3.org/2005/08/addressing">"#,
        r#"<e:Header><w:Action e:mustUnderstand="1">urn:post/ICounter/Echo</w:Action><w:MessageID>&lt;7</w:MessageID>"#,
        r#"</e:Header><e:Body><Echo xmlns="urn:post"><text>hi</text></Echo></e:Body></e:Envelope>"#
    );
    let headers = "content-type: Application/SOAP+XML; charset=\"utf-8\"\r\n";
    let related = "urn:post/ICounter/EchoResponse</a:Action><a:RelatesTo>&lt;7</a:RelatesTo>";
    assert_response(server.post("/", headers, body).await, 200, related);
}

#[tokio::test]
async fn https_names_the_caller_and_refuses_an_untrusted_one() {
    let (tls, other) = (Certificates::new(), Certificates::new());
    let options = format!("{}&{}", tls.present("localhost"), tls.trust());
    let server = TestServer::with(endpoint(format!("https://localhost:0/counter?{options}"))).await;
    let who = async |options: String| {
        CounterClient::connect(format!("{}?{options}", server.address)).await?.who().await
    };
    let named = who(format!("{}&{}", tls.trust(), tls.present("clerk"))).await.unwrap();
    assert!(named.starts_with("- clerk "), "{named}");
    who(format!("{}&{}", tls.trust(), other.present("clerk"))).await.unwrap_err();
    let untrusting = who(format!("{}&{}", other.trust(), tls.present("clerk"))).await.unwrap_err();
    assert!(untrusting.to_string().contains("invalid peer certificate"), "{untrusting}");
}

#[tokio::test]
async fn a_router_serves_inside_an_application() {
    let counter = wirecall::http::HttpService::new(
        endpoint("http://any/counter"),
        CounterService::new(CallLog::default()),
    );
    let application = axum::Router::new().nest_service("/{tenant}", counter.unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let host = listener.local_addr().unwrap().to_string();
    let serving =
        axum::serve(listener, application.into_make_service_with_connect_info::<SocketAddr>());
    tokio::spawn(serving.into_future());

    let address = format!("http://{host}/north/counter");
    assert!(
        CounterClient::connect(&address).await.unwrap().who().await.unwrap().ends_with("127.0.0.1")
    );
    assert_response(
        http_request(&host, "GET /north/counter?wsdl", "", "").await,
        200,
        &format!("location=\"{address}\""),
    );
}

#[tokio::test]
async fn a_shutdown_lets_a_call_finish_and_takes_no_more() {
    let TestServer { host, address, call_log } = TestServer::at("").await;
    let counter = CounterClient::connect(&address).await.unwrap();
    let stopping = async {
        while call_log.lines().is_empty() {
            sleep(Duration::from_millis(1)).await;
        }
        host.shutdown().await
    };
    tokio::try_join!(counter.post(200).into_future(), stopping).unwrap();
    assert_eq!(call_log.lines(), ["posting", "posted"]);
    assert!(counter.post(0).await.unwrap_err().to_string().contains("cannot connect"));
}

#[tokio::test]
async fn endpoints_share_a_port_and_what_needs_a_session_is_refused() {
    let service = || CounterService::new(CallLog::default());
    let serve =
        |host: Host, path| host.serve(endpoint(format!("http://127.0.0.1:0{path}")), service());
    let host = ["", "/a", "/a/b"].into_iter().fold(Host::new(), serve).start().await.unwrap();
    for status in host.status() {
        CounterClient::connect(status.address).await.unwrap().who().await.unwrap();
    }
    let clash = ["/a", "/a/"].into_iter().fold(Host::new(), serve).start().await;
    assert!(clash.unwrap_err().to_string().contains("two endpoints"));
    let kept = CounterService::per_session(|_| CallLog::default());
    let refused = Host::new().serve(endpoint("http://127.0.0.1:0"), kept).start().await;
    assert!(refused.unwrap_err().to_string().contains("HTTP has no sessions"));
}

#[tokio::test]
async fn a_one_way_call_runs_to_its_end_though_its_caller_has_left() {
    let TestServer { host, address, call_log } = TestServer::at("").await;
    let counter = CounterClient::connect(&address).await.unwrap();
    let call = tokio::spawn(counter.post(300).into_future());
    while call_log.lines().is_empty() {
        sleep(Duration::from_millis(1)).await;
    }
    call.abort();
    host.shutdown().await.unwrap();
    assert_eq!(call_log.lines(), ["posting", "posted"]);
}

#[tokio::test]
async fn an_html_page_in_place_of_a_reply_is_an_error() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let counter =
        CounterClient::connect(format!("http://{}", listener.local_addr().unwrap())).await;
    let page = axum::Router::new().fallback(async || axum::response::Html("Please log in"));
    tokio::spawn(axum::serve(listener, page).into_future());
    assert!(counter.unwrap().post(0).await.unwrap_err().to_string().contains("no reply"));
}
