//! Well-formed XML that does not fit its type, and values that do not fit .NET.

use std::time::Duration;

use chrono::{DateTime, FixedOffset, Utc};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Encoding, assert_error, read,
    vectors::{Animal, AnyAnimal, Color, Line, Perm, TaggedAnimal, contracts},
};
use crate::DataContract;

contracts! {
    #[wcf(clr_namespace = "Shop.Orders")]
    struct Cart { lines: Vec<Line>, note: Option<String> }

    #[serde(try_from = "u8", into = "u8")]
    struct Even(u8);

    #[wcf(clr_namespace = "Shop.Orders")]
    struct Ring { next: Option<Box<Ring>> }
}

impl TryFrom<u8> for Even {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        number.is_multiple_of(2).then_some(Self(number)).ok_or("it is odd")
    }
}

impl From<Even> for u8 {
    fn from(even: Even) -> Self {
        even.0
    }
}

#[test]
fn an_error_has_the_path_of_the_element_at_fault() {
    for (line, why) in [
        ("<Qty>x</Qty>", r#"/Op/p/Lines/Line[2]/Qty: "x" is not a valid `int`"#),
        ("<Qty>3000000000</Qty>", "/Op/p/Lines/Line[2]/Qty: invalid value: integer `3000000000`"),
        ("<Qty i:nil='true'/>", "/Op/p/Lines/Line[2]/Qty: it is nil"),
        ("<Qty><a/></Qty>", "/Op/p/Lines/Line[2]/Qty: it has elements"),
        ("<Qty>1</Qty><Qty>1</Qty>", "/Op/p/Lines/Line[2]/Qty[2]: the member is there twice"),
        ("<Qty z:Ref='9'/>", r#"/Op/p/Lines/Line[2]/Qty: no element has the id "9""#),
        ("", "/Op/p/Lines/Line[2]: `Qty` is missing"),
        ("1<Qty>1</Qty>", "/Op/p/Lines/Line[2]: it has text"),
        ("<Qty>1</Quantity>", "/Op/p/Lines/Line[2]/Qty: the XML is malformed"),
        ("<Qty>&nbsp;</Qty>", r#"/Op/p/Lines/Line[2]/Qty: "nbsp" names no character"#),
        ("<q:Qty>1</q:Qty>", r#"/Op/p/Lines/Line[2]/Qty: the prefix "q" is not declared"#),
    ] {
        let lines = format!("<Lines><Line><Qty>1</Qty></Line><Line>{line}</Line></Lines>");
        assert_error(read::<Cart>("", &lines), why);
    }
}

#[test]
fn an_error_from_deserialize_has_the_path_too() {
    assert_error(
        read::<(Even, Even)>("", "<key>2</key><value>3</value>"),
        "/Op/p/value: it is odd",
    );
    assert_error(read::<Vec<Uuid>>("", "<guid>7</guid>"), "/Op/p/guid: UUID parsing failed");
    assert_error(read::<Duration>("", "-PT1S"), "/Op/p: invalid value");
}

#[test]
fn what_dotnet_would_silently_drop_is_an_error() {
    assert_error(
        read::<Cart>("", "<Lines/><Note xmlns='urn:x'>n</Note>"),
        r#""Note" in "urn:x", where"#,
    );
    assert_error(
        read::<Cart>("", "<Lines/><note>n</note>"),
        r#"/Op/p/note: the message has "note""#,
    );
    assert_error(read::<Animal>("i:type='Dog'", "<Name/>"), "take an enum of the known types");
    assert_error(read::<AnyAnimal>("i:type='Cat'", "<Name/>"), "is not one of: `Animal` in");
    assert_error(read::<TaggedAnimal>("i:type='Dog'", "<Name/>"), "is not one of");
    assert_error(
        read::<Ring>("z:Id='1'", "<Next z:Ref='1'/>"),
        "/Op/p/Next: it refers to an element that",
    );
}

#[test]
fn the_error_for_an_unknown_name_lists_the_known_ones() {
    assert_error(read::<Color>("", "Blue"), r#""Blue" is not one of: Red, Green"#);
    assert_error(read::<Perm>("", "Read Own"), r#""Own" is not one of: None, Read, Write"#);
}

#[test]
fn a_value_that_dotnet_cannot_hold_is_not_written() {
    let far: DateTime<FixedOffset> = "2024-01-01T00:00:00+15:00".parse().unwrap();
    assert_error(Encoding::Text.write(&vec!['😀']), "/Op/p/char: '😀' does not fit");
    assert_error(Encoding::Text.write(&DateTime::<Utc>::MAX_UTC), "years 1 to 9999");
    assert_error(Encoding::Text.write(&far), "14 hours at most");
    assert_error(Encoding::Text.write(&Duration::MAX), "does not fit a TimeSpan");
    assert_error(Encoding::Text.write(&Perm::from_bits_retain(9)), "have no name");
}
