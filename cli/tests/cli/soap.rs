//! SOAP from a WCF client, whose messages have a body and no headers.

use wirecall::Message;

use crate::fixture::{Fixture, with_fault_record};

const XML: &str = concat!(
    r#"<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope" "#,
    r#"xmlns:a="http://www.w3.org/2005/08/addressing"><s:Header>"#,
    r#"<a:Action>urn:IOrders/Place</a:Action></s:Header><s:Body><id>7&#x1B;</id></s:Body></s:Envelope>"#
);
const BINARY: &[u8] =
    b"\x56\x02\x0b\x01s\x04\x0b\x01a\x06\x56\x08\x44\x0a\x99\x11urn:IOrders/Place\x01\
    \x56\x0e\x40\x02id\x88\x07\x99\x01\x1b\x01\x01";

#[test]
fn a_listing_shows_binary_soap_as_xml_and_the_operation_from_the_action() {
    let fixture = Fixture::new();
    let messages = || [BINARY, XML.as_bytes(), &BINARY[..BINARY.len() - 4]].map(Message::new);
    fixture.add_dead_letters(
        messages().map(|it| with_fault_record(it, "rejected", "no", "2026-01-01T00:00:00Z")),
    );
    fixture.send(messages());
    for command in ["peek Q", "dlq list Q"] {
        let table = fixture.run(command).succeeds().stdout;
        assert_eq!(
            (table.matches(XML).count(), table.matches("\tIOrders.Place\t").count()),
            (2, 3)
        );

        let [binary, text, cut_off] =
            fixture.run(&format!("{command} --json")).json().try_into().unwrap();
        assert_eq!(
            (&binary["op"], &binary["action"]),
            (&"IOrders.Place".into(), &"urn:IOrders/Place".into())
        );
        assert!(binary["body_xml"] == XML && binary["body_base64"].is_string());
        assert!(text["body"] == XML && text["body_xml"].is_null());
        assert!(cut_off["body_base64"].is_string() && cut_off["body_xml"].is_null());
    }
    assert_eq!(fixture.run("dlq list Q --op IOrders.Place --json").json().len(), 3);
}

#[test]
fn a_command_is_told_the_operation_from_the_action() {
    let fixture = Fixture::new();
    fixture.send([Message::new(BINARY)]);
    let _worker = fixture.work("Q", "echo $WIRECALL_OP >>log");
    assert_eq!(fixture.until_lines("log", 1), ["IOrders.Place"]);
}
