//! WCF contracts on an endpoint. The formats themselves are tested in their own crate.

use serde::{Deserialize, Serialize};
use wirecall::{
    Endpoint, ErrorKind, Fault, Host, Message, Outcome, Producer, Reason, Router,
    wcf::{DataContract, Envelope, MessageVersion, Soap},
};

use crate::shop::{self, CallLog, TestQueue};

#[derive(Debug, Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop")]
pub(crate) struct Parcel {
    weight: f32,
    to_city: String,
}

#[wirecall::contract(wcf)]
trait Post {
    #[one_way]
    async fn weigh(&self, parcel_id: i32) -> Result<(), Fault>;
    #[one_way]
    async fn send(&self, #[body] parcel: Parcel) -> Result<(), Fault>;
    #[one_way]
    #[wcf(unwrapped, action = "urn:stamp")]
    async fn stamp(
        &self,
        #[wcf(header, must_understand, namespace = "urn:h")] tenant: Option<String>,
        value: u32,
        colour: String,
    ) -> Result<(), Fault>;
    async fn price(&self) -> Result<u32, Fault>;
}

impl Post for CallLog {
    async fn weigh(&self, parcel_id: i32) -> Result<(), Fault> {
        self.write(format!("weigh {parcel_id}"));
        if parcel_id < 0 { Err(Fault::permanent("on purpose")) } else { Ok(()) }
    }

    async fn send(&self, parcel: Parcel) -> Result<(), Fault> {
        self.write(format!("send {} {}", parcel.weight, parcel.to_city));
        Ok(())
    }

    async fn stamp(&self, tenant: Option<String>, value: u32, colour: String) -> Result<(), Fault> {
        self.write(format!("stamp {tenant:?} {value} {colour}"));
        Ok(())
    }

    async fn price(&self) -> Result<u32, Fault> {
        Ok(1)
    }
}

#[wirecall::contract(wcf(name = "PostService"), namespace = "")]
trait Legacy {
    #[one_way]
    #[wcf(name = "weighAsync")]
    async fn weigh(&self, #[wcf(name = "ID")] id: i32) -> Result<(), Fault>;
    #[one_way]
    #[wcf(message = "Pair")]
    async fn pair(&self, #[wcf(namespace = "urn:z")] a: i32, b: i32) -> Result<(), Fault>;
}

#[wirecall::contract(wcf(name = "IPost"))]
trait SameAction {
    #[one_way]
    async fn weigh(&self, id: Option<i32>) -> Result<(), Fault>;
}

impl SameAction for CallLog {
    async fn weigh(&self, _: Option<i32>) -> Result<(), Fault> {
        Ok(())
    }
}

const START: &str = concat!(
    r#"<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope" "#,
    r#"xmlns:a="http://www.w3.org/2005/08/addressing"><s:Header>"#
);
const WEIGH: &str = "http://tempuri.org/IPost/Weigh";

fn envelope(action: &str, headers: &str, body: &str) -> String {
    let action = format!(r#"<a:Action s:mustUnderstand="1">{action}</a:Action>"#);
    format!("{START}{action}{headers}</s:Header><s:Body>{body}</s:Body></s:Envelope>")
}

fn weigh(headers: &str, id: i32) -> String {
    let body = format!(r#"<Weigh xmlns="http://tempuri.org/"><parcelId>{id}</parcelId></Weigh>"#);
    envelope(WEIGH, headers, &body)
}

async fn client<C: From<Producer>>(queue: &TestQueue, soap: Soap) -> C {
    Producer::builder(queue.address()).codec(soap).connect().await.unwrap().into()
}

async fn serving() -> (TestQueue, CallLog) {
    let call_log = CallLog::default();
    (TestQueue::serving(PostService::new(call_log.clone())).await, call_log)
}

fn bodies(queue: &TestQueue) -> Vec<String> {
    queue.sent().iter().map(|it| Envelope::read(it.body()).unwrap().to_xml().unwrap()).collect()
}

#[tokio::test]
async fn a_client_writes_wcfs_default_names_or_those_that_the_contract_gives() {
    let queue = TestQueue::unserved().await;
    let post: PostClient = client(&queue, Soap::text()).await;
    post.weigh(7).await.unwrap();
    post.stamp(Some("north".into()), 2, "red".into()).await.unwrap();
    post.stamp(None, 2, "red".into()).await.unwrap();
    client::<LegacyClient>(&queue, Soap::binary()).await.weigh(7).await.unwrap();

    let tenant = r#"<Tenant xmlns="urn:h" s:mustUnderstand="1">north</Tenant>"#;
    let parts = r#"<Colour xmlns="http://tempuri.org/">red</Colour><Value xmlns="http://tempuri.org/">2</Value>"#;
    let legacy = envelope("urn:PostService/weighAsync", "", "<weighAsync><ID>7</ID></weighAsync>");
    let [with, without] = [tenant, ""].map(|header| envelope("urn:stamp", header, parts));
    assert_eq!(bodies(&queue), [weigh("", 7), with, without, legacy]);
    assert!(
        queue.sent()[3]
            .body()
            .starts_with(b"\x56\x02\x0b\x01s\x04\x0b\x01a\x06\x56\x08\x44\x0a\x1e\x00\x82")
    );
}

#[tokio::test]
async fn a_message_contracts_parts_are_sorted_by_namespace_before_name() {
    let queue = TestQueue::unserved().await;
    client::<LegacyClient>(&queue, Soap::text()).await.pair(1, 2).await.unwrap();
    let body = r#"<Pair><B>2</B><A xmlns="urn:z">1</A></Pair>"#;
    assert_eq!(bodies(&queue), [envelope("urn:PostService/Pair", "", body)]);
}

#[tokio::test]
async fn one_endpoint_takes_json_and_each_form_of_soap_with_or_without_a_content_type() {
    let source = TestQueue::unserved().await;
    let parcel = || Parcel { weight: 1.5, to_city: "Oslo".into() };
    source.client::<PostClient>().send(parcel()).await.unwrap();
    for version in [
        MessageVersion::Soap12Addressing10,
        MessageVersion::Soap11Addressing10,
        MessageVersion::Soap12Addressing2004,
        MessageVersion::Soap11Addressing2004,
    ] {
        for soap in [Soap::text(), Soap::binary()] {
            client::<PostClient>(&source, soap.version(version))
                .await
                .send(parcel())
                .await
                .unwrap();
        }
    }
    let (queue, call_log) = serving().await;
    for (index, message) in source.sent().into_iter().enumerate() {
        let bare = Message::new(message.body().clone());
        queue.deliver(if index == 0 { bare.with_op("Post.send") } else { bare }).await;
        queue.deliver(message).await;
    }
    assert_eq!(source.sent()[0].body(), r#"{"weight":1.5,"to_city":"Oslo"}"#);
    assert_eq!(call_log.lines(), ["send 1.5 Oslo"; 18]);
}

#[tokio::test]
async fn an_envelope_may_come_from_msmq_or_sns_or_in_a_declared_charset() {
    let source = TestQueue::unserved().await;
    client::<PostClient>(&source, Soap::binary()).await.weigh(1).await.unwrap();
    let via = b"net.msmq://localhost/private/post";
    let preamble = [b"\0\x01\0\x01\x04\x02", &[via.len() as u8][..], via, b"\x03\x07"].concat();
    let sns = serde_json::json!({"Type": "Notification", "TopicArn": "t", "Message": weigh("", 2)});
    let latin1: Vec<_> = weigh("<Note>é</Note>", 3).chars().map(|c| c as u8).collect();

    let (queue, call_log) = serving().await;
    queue.deliver(Message::new([&preamble[..], source.sent()[0].body()].concat())).await;
    queue.deliver(Message::new(sns.to_string())).await;
    queue.deliver(Message::new(latin1).with_content_type("Text/XML; charset=ISO-8859-1")).await;
    assert_eq!(call_log.lines(), ["weigh 1", "weigh 2", "weigh 3"]);
}

#[tokio::test]
async fn a_sender_may_have_other_rust_names_for_the_same_action() {
    let (queue, call_log) = serving().await;
    queue.deliver(Message::new(weigh("", 1)).with_op("Scales.measure")).await;
    assert_eq!(call_log.lines(), ["weigh 1"]);
}

#[tokio::test]
async fn a_header_binds_only_if_it_must_be_understood_by_us() {
    let (queue, call_log) = serving().await;
    let tenant = r#"<Tenant xmlns="urn:h" s:mustUnderstand="true">north</Tenant>"#;
    let parts =
        r#"<Value xmlns="http://tempuri.org/">2</Value><Colour xmlns="http://tempuri.org/"/>"#;
    let others = r#"<a:To s:mustUnderstand="1">any:where</a:To><Trace s:mustUnderstand="0"/>
        <Hop s:mustUnderstand="1" s:role="urn:router"/>"#;
    for body in [envelope("urn:stamp", tenant, parts), weigh(others, 1), weigh(tenant, 2)] {
        queue.deliver(Message::new(body)).await;
    }
    assert_eq!(call_log.lines(), [r#"stamp Some("north") 2 "#, "weigh 1"]);
    let letter = queue.dead_letter(Reason::Undecodable);
    assert!(
        letter.error().contains("/Envelope/Header/Tenant: it must be understood"),
        "{letter:?}"
    );
}

#[tokio::test]
async fn what_cannot_be_read_is_dead_lettered_intact_with_the_path_and_the_cause() {
    use Reason::{Undecodable, UnknownOperation};
    let good = weigh("", 7);
    let twice = good.replace("</s:Body>", "</s:Body><s:Body/>");
    for (body, reason, why) in [
        (good.replace(">7<", ">x<"), Undecodable, r#"/Envelope/Body/Weigh/parcelId: "x" is not"#),
        (
            good[..good.find("</parcelId>").unwrap()].into(),
            Undecodable,
            "/Envelope/Body/Weigh/parcelId: ",
        ),
        (good.replace("org/\"", "org\""), Undecodable, "/Envelope/Body/Weigh: it is in"),
        (envelope(WEIGH, "", ""), Undecodable, "/Envelope/Body: it is empty"),
        (twice, Undecodable, "/Envelope/Body[2]: an envelope has only"),
        (format!("<!DOCTYPE s>{good}"), Undecodable, "a DTD is not allowed"),
        ("<order/>".into(), Undecodable, "/order: it is not a SOAP envelope"),
        (
            envelope("urn:other", "", ""),
            UnknownOperation,
            "the endpoint serves http://tempuri.org/IPost/Send, ",
        ),
        (
            envelope("http://tempuri.org/IPost/Price", "", ""),
            UnknownOperation,
            "`Post.price` is two-way",
        ),
        (envelope("", "", ""), UnknownOperation, "names no operation"),
    ] {
        let (queue, call_log) = serving().await;
        queue.deliver(Message::new(body.clone())).await;
        let letter = queue.dead_letter(reason);
        assert!(letter.error().contains(why), "{}", letter.error());
        assert_eq!((letter.message().body(), call_log.lines().len()), (&body.into(), 0));
    }
}

#[tokio::test]
async fn a_misnamed_optional_parameter_is_not_taken_for_none() {
    let queue = TestQueue::serving(SameActionService::new(CallLog::default())).await;
    queue.deliver(Message::new(weigh("", 1))).await;
    let letter = queue.dead_letter(Reason::Undecodable);
    assert!(letter.error().ends_with("parcelId: no parameter has this name, and `id` is missing"));
}

#[tokio::test]
async fn of_a_thousand_mixed_messages_each_is_handled_or_dead_lettered() {
    let (queue, call_log) = serving().await;
    for n in 0..1000 {
        let body = match n % 100 {
            0 => "junk".into(),
            1..=5 => weigh("", -n),
            _ => weigh("", n),
        };
        queue.producer.send(Message::new(body)).await.unwrap();
    }
    queue.idle().await;
    let attempts = queue.attempts();
    let handled = attempts.iter().filter(|report| report.outcome() == Outcome::Handled).count();
    let dead_lettered =
        attempts.iter().filter(|it| matches!(it.outcome(), Outcome::DeadLettered(_))).count();
    assert_eq!((call_log.lines().len(), handled, dead_lettered), (990, 940, 60));
}

#[tokio::test]
async fn a_raw_handler_gets_the_actions_that_no_operation_has() {
    let call_log = CallLog::default();
    let rest = call_log.raw(|cx| Envelope::read(cx.message().body()).unwrap().action().unwrap());
    let queue =
        TestQueue::serving(Router::new().with(PostService::new(call_log.clone())).with(rest)).await;
    queue.deliver(Message::new(envelope("urn:other", "", ""))).await;
    queue.deliver(Message::new(weigh("", 1))).await;
    assert_eq!(call_log.lines(), ["urn:other", "weigh 1"]);
}

#[tokio::test]
async fn a_call_over_the_readers_quotas_is_refused_until_they_are_raised() {
    let queue = TestQueue::unserved().await;
    let parcel = |length| Parcel { weight: 0.0, to_city: "é".repeat(length) };
    let post: PostClient = client(&queue, Soap::text()).await;
    post.send(parcel(8192)).await.unwrap();
    let error = post.send(parcel(8193)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidMessage);
    assert!(
        error.to_string().contains("/Envelope/Body/Send/parcel/ToCity: it has 8193 char"),
        "{error}"
    );

    let raised: PostClient =
        client(&queue, Soap::text().max_string_length(9000).max_depth(5)).await;
    raised.send(parcel(8193)).await.unwrap();
    let shallow: PostClient = client(&queue, Soap::text().max_depth(4)).await;
    assert!(shallow.send(parcel(1)).await.unwrap_err().to_string().contains("`Soap::max_depth`"));
    assert_eq!(queue.sent().len(), 2);
}

#[tokio::test]
async fn each_mistake_in_the_set_up_says_what_to_do() {
    let queue = TestQueue::unserved().await;
    let plain: shop::OrdersClient = client(&queue, Soap::text()).await;
    let error = plain.cancel(1, "late".into()).await.unwrap_err();
    assert!(error.to_string().contains("`#[contract(wcf)]`"), "{error}");

    let call_log = CallLog::default();
    let both = Router::new()
        .with(PostService::new(call_log.clone()))
        .with(SameActionService::new(call_log));
    let error = Host::new().serve(Endpoint::new(queue.address()), both).start().await.unwrap_err();
    assert!(
        error.to_string().contains("both `Post.weigh` and `SameAction.weigh` have the action"),
        "{error}"
    );

    for (address, instead) in [
        ("net.msmq://localhost/private/q", "`net.sqlite:"),
        ("net.pipe://localhost/q", "`net.uds:"),
    ] {
        let error = Producer::connect(address).await.unwrap_err().to_string();
        assert!(error.contains("only on Windows") && error.contains(instead), "{error}");
    }
}
