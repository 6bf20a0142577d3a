//! Different XML that must read as the same values.

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use super::{
    Encoding, SHOP, assert_error, read,
    vectors::{Animal, AnyAnimal, Dog, Line, Perm, contracts},
};
use crate::DataContract;

contracts! {
    #[wcf(clr_namespace = "Shop.Orders")]
    struct Note { count: i32, text: String }

    #[wcf(clr_namespace = "Shop.Orders")]
    struct Sparse { #[serde(default)] count: i32, #[serde(default)] tags: Vec<String>, note: Option<String> }

    #[wcf(clr_namespace = "Shop.Orders")]
    struct Twice { first: Line, second: Line }

    #[wcf(clr_namespace = "Shop.Orders")]
    struct Kennel { best: Dog, last: AnyAnimal }

    #[wcf(namespace = "urn:shop", name = "Stock", item = "Entry", key = "Sku", value = "Count")]
    struct Stock(BTreeMap<String, i32>);

    #[wcf(clr_namespace = "Shop.Orders")]
    enum Size { Small, #[serde(other)] Unknown }

    #[wcf(namespace = "")]
    struct Bare { id: i32 }

    enum Anything { Bare(Bare) }
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn every_spelling_of_a_document_reads_the_same() {
    let clean =
        format!("<Op><p xmlns='{SHOP}'><Count>7</Count><Text> café &amp;\n</Text></p></Op>");
    let declared = |encoding| format!("<?xml version=\"1.0\" encoding=\"{encoding}\"?>\r\n{clean}");
    let with_bom = format!("\u{feff}{}", declared("utf-16"));
    let decorated = format!(
        "\n<!-- a note --><?tool x?>\n<Op>\n  <p xmlns:q=\"{SHOP}\" xml:lang='fr' other='&lt;'>\n    \
         <q:Text> caf&#233;<!-- in between --><![CDATA[ &]]>\r\n</q:Text >\n    <q:New><x/></q:New>\n    \
         <Count xmlns='{SHOP}'>\n +7\n</Count>\n  </p>\n</Op>\n\0"
    );
    for bytes in [
        clean.clone().into_bytes(),
        format!("\u{feff}{clean}").into(),
        declared("UTF-8").into(),
        declared("utf-16").into(),
        declared("ISO-8859-1").chars().map(|c| c as u8).collect(),
        utf16(&with_bom, u16::to_le_bytes),
        utf16(&with_bom, u16::to_be_bytes),
        utf16(&declared("utf-16"), u16::to_le_bytes),
        utf16(&clean, u16::to_be_bytes),
        decorated.into(),
    ] {
        assert!(crate::encoding::is_xml(&bytes));
        let note = Note { count: 7, text: " café &\n".into() };
        assert_eq!(Encoding::Text.read(&bytes), Ok(note), "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn a_member_that_is_missing_or_nil_takes_its_default() {
    let empty = Sparse { count: 0, tags: Vec::new(), note: None };
    assert_eq!(read("", ""), Ok(empty.clone()));
    assert_eq!(read("", "<Tags i:nil='1'/><Note i:nil='true'/>"), Ok(empty));
}

#[test]
fn a_reference_is_read_as_a_copy_whichever_comes_first() {
    let both = Twice { first: Line { qty: 2 }, second: Line { qty: 2 } };
    let original = |name| format!("<{name} z:Id='1'><Qty>2</Qty></{name}>");
    assert_eq!(
        read("", &(original("First") + "<Second z:Ref='1' i:nil='true'/>")),
        Ok(both.clone())
    );
    assert_eq!(read("", &(original("Second") + "<First z:Ref='1'/>")), Ok(both));
}

#[test]
fn a_reference_has_the_type_of_what_it_refers_to() {
    let age = "<Age xmlns='http://schemas.datacontract.org/2004/07/Shop.Ext'>3</Age>";
    let dog = |name| format!("<{name} z:Id='1'><Name>n</Name>{age}</{name}>");
    let best = Dog { age: 3, animal: Animal { name: "n".into() } };
    let kennel = Kennel { best: best.clone(), last: AnyAnimal::Dog(best) };
    assert_eq!(read("", &(dog("Best") + "<Last z:Ref='1'/>")), Ok(kennel));
    let skipped = dog("Old") + &dog("Best").replace("'1'", "'2'") + "<Last z:Ref='1'/>";
    assert_error(
        read::<Kennel>("", &skipped),
        "/Op/p/Last: it refers to an element of unknown type",
    );
}

#[test]
fn text_may_be_as_loose_as_dotnet_allows() {
    assert_eq!(read("", "AQID\r\n  BA=="), Ok(vec![1_u8, 2, 3, 4]));
    assert_eq!(read("", " Write\nRead Write "), Ok(Perm::all()));
    assert_eq!(read("", ""), Ok(Perm::empty()));
    assert_eq!(read("", "Huge"), Ok(Size::Unknown));
    assert_eq!(read("", "P1Y1M1DT25H"), Ok(TimeDelta::days(397) + TimeDelta::hours(1)));
    assert_eq!(read("", "1970-01-01"), Ok(DateTime::<Utc>::UNIX_EPOCH));
    assert_eq!(read("", "&#x0;"), Ok(String::from("\0")));
    let plain = AnyAnimal::Plain(Animal { name: "n".into() });
    assert_eq!(read("", "<Name>n</Name>"), Ok(plain.clone()));
    assert_eq!(read("i:type=' Animal '", "<Name>n</Name>"), Ok(plain));
}

#[test]
fn a_collection_contract_names_its_own_parts() {
    let stock = Stock([("tea".into(), 3)].into());
    let xml = Encoding::Text.write(&stock).unwrap();
    let entry =
        r#"<p xmlns:b="urn:shop"><b:Entry><b:Sku>tea</b:Sku><b:Count>3</b:Count></b:Entry></p>"#;
    assert_eq!(
        str::from_utf8(&xml),
        Ok(&*format!(r#"<Op xmlns="http://tempuri.org/">{entry}</Op>"#))
    );
    assert_eq!(Encoding::Text.read(&xml), Ok(stock));
}

#[test]
fn a_type_may_have_no_namespace() {
    for encoding in Encoding::BOTH {
        let (underlying, any) = (Bare { id: 1 }, vec![Anything::Bare(Bare { id: 1 })]);
        assert_eq!(encoding.read(&encoding.write(&underlying).unwrap()), Ok(underlying));
        assert_eq!(encoding.read(&encoding.write(&any).unwrap()), Ok(any));
    }
}
