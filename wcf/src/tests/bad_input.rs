//! Input that would take unbounded memory, time or stack.

use serde::{Deserialize, Serialize};

use super::{Encoding, assert_error, hex, read, to_xml, vectors::contracts};
use crate::{
    DataContract,
    xml::{MAX_DEPTH, MAX_NODES},
};

contracts! {
    #[derive(Default)]
    #[wcf(clr_namespace = "Shop.Orders")]
    struct Tree { left: Option<Box<Tree>>, right: Option<Box<Tree>> }
}

fn text(xml: &str) -> crate::xml::Result {
    Encoding::Text.parse(xml.as_bytes()).map(drop)
}

#[test]
fn a_dtd_is_refused() {
    assert_error(text("<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>"), "a DTD is not allowed");
    assert_error(text("<!DOCTYPE a SYSTEM 'a.dtd'><a/>"), "a DTD is not allowed");
}

#[test]
fn a_document_is_one_whole_element() {
    assert_error(text("<a><b>1"), "/a/b: the message is cut off");
    assert_error(text("<a/><a/>"), "after the last end tag");
    assert_error(text("<a/>b"), "outside any element");
    assert_error(text("<!-- -->"), "there is no element");
    assert_error(Encoding::Text.parse(b"<a>\xff</a>"), "not valid UTF-8");
}

#[test]
fn the_deepest_value_fits_a_threads_stack_and_a_deeper_one_is_refused() {
    let chain = |links| {
        (0..links).fold(Tree::default(), |left, _| Tree { left: Some(left.into()), right: None })
    };
    for encoding in Encoding::BOTH {
        let deepest = chain(MAX_DEPTH - 3);
        assert!(encoding.read(&encoding.write(&deepest).unwrap()) == Ok(deepest));
        assert_error(encoding.write(&chain(MAX_DEPTH - 2)), "nested over 128 deep");
        assert_error(encoding.write(&chain(600)), "nested over 128 deep");
    }
    assert_error(text(&"<a>".repeat(100_000)), "nested over 128 deep");
    assert_error(to_xml(&hex("42 0E").repeat(100_000)), "nested over 128 deep");
}

#[test]
fn attributes_and_namespaces_are_counted() {
    let many = |name, count| (0..count).map(|n| format!(" {name}{n}='u'")).collect::<String>();
    assert_eq!(text(&format!("<a{}/>", many("k", 64))), Ok(()));
    assert_error(text(&format!("<a{}/>", many("k", 65))), "over 64 attributes");
    assert_error(text(&format!("<a{}>", many("xmlns:p", 60)).repeat(5)), "over 256 namespaces");
}

#[test]
fn a_length_or_a_count_is_checked_before_it_is_used() {
    for (records, why) in [
        ("9C FFFFFFFF", "cut off"),
        ("A2 FFFFFF7F", "cut off"),
        ("40 FFFFFFFF07", "cut off"),
        ("40 FFFFFFFF08", "over 31 bits"),
        ("03 42 0E 01 95 FFFFFFFF07", "over 1000000 elements"),
        ("03 42 0E 01 95 FF7F", "cut off"),
    ] {
        assert_error(to_xml(&hex(&format!("42 0E {records}"))), why);
    }
    let elements = [hex("42 0E"), hex("42 0E 01").repeat(MAX_NODES)].concat();
    assert_error(to_xml(&elements), "over 1000000 elements");
}

#[test]
fn a_small_message_cannot_expand_to_a_huge_one() {
    // An element with 60 KB in an attribute, 16,000 times over.
    let mut array = hex("42 0E 03 42 0E 06 1C 9A 60EA");
    array.extend([vec![b'x'; 60_000], hex("01 B5 807D"), vec![0; 16_000]].concat());
    assert_error(Encoding::Binary.parse(&array), "over 64 MiB of text");

    // Each level refers twice to the next.
    let level =
        |n: usize| format!("<x z:Id='{n}'><Left z:Ref='{0}'/><Right z:Ref='{0}'/></x>", n + 1);
    let levels =
        |count| (0..count).map(level).collect::<String>() + &format!("<x z:Id='{count}'/>");
    assert_error(read::<Tree>("", &(levels(60) + "<Left z:Ref='0'/>")), "too large");
    assert_error(read::<Tree>("", &(levels(200) + "<Left z:Ref='0'/>")), "nested over 128 deep");
}

#[test]
fn members_that_are_absent_count_towards_the_size() {
    type Absent = Option<u8>;
    #[derive(Deserialize, DataContract)]
    #[wcf(clr_namespace = "Shop.Orders")]
    #[expect(dead_code, reason = "only their number matters")]
    struct Wide {
        a: Absent,
        b: Absent,
        c: Absent,
        d: Absent,
        e: Absent,
        f: Absent,
        g: Absent,
        h: Absent,
        i: Absent,
        j: Absent,
    }

    assert_eq!(read::<Vec<Wide>>("", &"<w/>".repeat(100)).map(|all| all.len()), Ok(100));
    assert_error(read::<Vec<Wide>>("", &"<w/>".repeat(220_000)), "too large");
}

#[test]
fn an_error_quotes_only_the_start_of_a_long_text() {
    let error = read::<i32>("", &"\n9".repeat(100_000)).unwrap_err();
    assert!(error.len() < 300 && !error.contains('\n'), "{error}");
}
