//! Each kind of record in binary XML.

use super::{Encoding, assert_error, hex, to_xml};

/// `<a>`, with its name spelt out.
const A: &str = "40 01 61";

#[track_caller]
fn assert_xml(records: &str, xml: &str) {
    assert_eq!(to_xml(&hex(records)).as_deref(), Ok(xml), "{records}");
}

#[test]
fn an_element_has_six_forms_of_name() {
    assert_xml("40 01 61 01", "<a/>");
    assert_xml("41 02 7071 01 61 01", "<pq:a/>");
    assert_xml("42 0E 01", "<Body/>");
    assert_xml("43 02 7071 CC07 01", "<pq:detail/>");
    assert_xml("44 0E 5D 0E 01 01", "<a:Body><z:Body/></a:Body>");
    assert_xml("5E 01 62 77 01 62 01 01", "<a:b><z:b/></a:b>");
    assert_xml("02 01 21 40 01 61 02 00 01", "<a/>");
}

#[test]
fn an_attribute_has_six_forms_and_a_declaration_four() {
    for (record, xml) in [
        ("04 01 6B 84", r#"k="false""#),
        ("05 02 7071 01 6B A8", r#"pq:k="""#),
        ("06 1C 98 01 22", r#"Id="&#x22;""#),
        ("07 02 7071 1C 82", r#"pq:Id="1""#),
        ("0C 1C 80 25 1C 80", r#"a:Id="0" z:Id="0""#),
        ("26 01 6B 80 3F 01 6B A4 82 86 A6", r#"a:k="0" z:k="1 true""#),
        ("08 01 75", r#"xmlns="u""#),
        ("09 01 70 01 75", r#"xmlns:p="u""#),
        ("0A 0E", r#"xmlns="Body""#),
        ("0B 01 70 0E", r#"xmlns:p="Body""#),
    ] {
        assert_xml(&format!("{A} {record} 01"), &format!("<a {xml}/>"));
    }
}

const ID: &str = "33221100 5544 7766 8899 AABBCCDDEEFF";

#[test]
fn each_text_reads_with_and_without_the_end_of_its_element() {
    for (code, bytes, text) in [
        (0x80, "", "0"),
        (0x82, "", "1"),
        (0x84, "", "false"),
        (0x86, "", "true"),
        (0x88, "80", "-128"),
        (0x8A, "0080", "-32768"),
        (0x8C, "00000080", "-2147483648"),
        (0x8E, "0000000000000080", "-9223372036854775808"),
        (0x90, "CDCCCC3D", "0.1"),
        (0x92, "9A9999999999B93F", "0.1"),
        (0x94, "0000 1C 80 FFFFFFFF FFFFFFFFFFFFFFFF", "-7.9228162514264337593543950335"),
        (0x96, "FF3F37F47528CA2B", "9999-12-31T23:59:59.9999999"),
        (0x96, "0000000000000040", "0001-01-01T00:00:00Z"),
        (0x98, "02 C3A9", "é"),
        (0x9A, "0100 78", "x"),
        (0x9C, "01000000 78", "x"),
        (0x9E, "01 FF", "/w=="),
        (0xA0, "0100 FF", "/w=="),
        (0xA2, "01000000 FF", "/w=="),
        (0xAA, "A803", " http://schemas.xmlsoap.org/ws/2005/02/trust/tlsnego"),
        (0xAC, ID, "urn:uuid:00112233-4455-6677-8899-aabbccddeeff"),
        (0xAE, "0000000000000080", "-P10675199DT2H48M5.4775808S"),
        (0xB0, ID, "00112233-4455-6677-8899-aabbccddeeff"),
        (0xB2, "FFFFFFFFFFFFFFFF", "18446744073709551615"),
        (0xB4, "01", "true"),
        (0xB6, "04 3DD8 00DE", "😀"),
        (0xB8, "0200 7800", "x"),
        (0xBA, "02000000 7800", "x"),
        (0xBC, "08 0E", "i:Body"),
    ] {
        let xml = format!("<a>{text}</a>");
        assert_xml(&format!("{A} {code:X} {bytes} 01"), &xml);
        assert_xml(&format!("{A} {:X} {bytes}", code + 1), &xml);
    }
    assert_xml(&format!("{A} A9"), "<a/>");
    assert_xml(&format!("{A} 9E 01 01 9F 02 0203"), "<a>AQID</a>");
    assert_xml(&format!("{A} A4 82 98 01 78 A6 01"), "<a>1 x</a>");
}

#[test]
fn an_array_of_each_type_repeats_its_element() {
    let zeros = |count| "00".repeat(count);
    for (kind, width, text) in [
        ("B5", 1, "false"),
        ("8B", 2, "0"),
        ("8D", 4, "0"),
        ("8F", 8, "0"),
        ("91", 4, "0"),
        ("93", 8, "0"),
        ("95", 16, "0"),
        ("97", 8, "0001-01-01T00:00:00"),
        ("AF", 8, "PT0S"),
        ("B1", 16, "00000000-0000-0000-0000-000000000000"),
    ] {
        let records = format!("{A} 03 40 01 62 08 01 75 01 {kind} 02 {} 01", zeros(2 * width));
        assert_xml(
            &records,
            &format!("<a>{}</a>", format!(r#"<b xmlns="u">{text}</b>"#).repeat(2)),
        );
    }
}

#[test]
fn a_value_may_come_in_pieces_and_in_a_narrower_type() {
    let parameter = |records: &str| hex(&format!("{A} {A} {records} 01 01"));
    assert_eq!(Encoding::Binary.read(&parameter("9E 01 01 9E 02 0203")), Ok(vec![1_u8, 2, 3]));
    assert_eq!(
        Encoding::Binary.read(&parameter("9E 03 010203 98 04 42413D3D")),
        Ok(vec![1_u8, 2, 3, 4])
    );
    assert_eq!(Encoding::Binary.read(&parameter("82 88 17 98 01 34")), Ok(1234));
    assert_eq!(Encoding::Binary.read(&parameter("90 CDCCCC3D")), Ok(f64::from(0.1_f32)));
    assert_eq!(Encoding::Binary.read(&parameter("82")), Ok(true));
    assert_eq!(Encoding::Binary.read(&parameter("9E 00")), Ok(Vec::<i32>::new()));
}

#[test]
fn a_malformed_record_is_refused_with_the_reason() {
    for (records, why) in [
        ("00", "no record begins with 0x00"),
        ("78", "no record begins with 0x78"),
        ("A5", "no record begins with 0xa5"),
        ("A4 A4", "no record begins with 0xa4"),
        ("82 04 01 6B 80", "no record begins with 0x04"),
        ("04 01 6B 81", "ends its element"),
        ("AA 01", "no string 0x1"),
        ("AA CE07", "no string 0x3ce"),
        ("98 01 FF", "not valid UTF-8"),
        ("B6 02 3DD8", "not valid UTF-16"),
        ("B4 02", "not a Boolean"),
        ("BC 1A 0E", "not a letter"),
        ("94 0000 1D 00 00000000 0000000000000000", "scale is over 28"),
        ("96 004037F47528CA2B", "out of range"),
        ("40 03 613C62", "is not a name"),
        ("40 00", "a name is empty"),
        ("03 82", "does not begin with an element"),
        ("03 40 01 62 01 99 01", "no array is of type 0x99"),
        ("01 01", "an end tag has no start"),
        ("01 40 01 61", "after the last end tag"),
    ] {
        assert_error(to_xml(&hex(&format!("{A} {records}"))), why);
    }
}
