//! `vectors.tsv` has 53 values as Mono 6.8's `DataContractSerializer` wrote them, in Berlin's time
//! zone: a label, the text with `\n` and `\t` escaped, and the binary form in hex.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use chrono::{DateTime, FixedOffset, NaiveDateTime, TimeDelta, Utc};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use uuid::Uuid;

use super::{Encoding, hex, outline, to_xml};
use crate::DataContract;

macro_rules! contracts {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
        $item
    )*};
}
pub(super) use contracts;

contracts! {
    #[wcf(clr_namespace = "Shop.Orders")]
    pub(super) enum Color { Red, Green }

    #[wcf(clr_namespace = "Shop.Orders")]
    enum Ren { #[wcf(name = "first-one")] A }

    #[wcf(clr_namespace = "Shop.Orders")]
    pub(super) struct Animal { pub(super) name: String }

    #[wcf(clr_namespace = "Shop.Ext")]
    pub(super) struct Dog { pub(super) age: i32, #[wcf(base)] pub(super) animal: Animal }

    #[wcf(base = Animal)]
    pub(super) enum AnyAnimal { Plain(Animal), Dog(Dog) }

    #[wcf(clr_namespace = "Shop.Ext", name = "Dog")]
    pub(super) struct FlatDog { pub(super) age: i32, #[wcf(base)] #[serde(flatten)] pub(super) animal: Animal }

    #[serde(tag = "type", rename_all = "snake_case")]
    #[wcf(base = Animal)]
    pub(super) enum TaggedAnimal { Plain(Animal), Dog(FlatDog) }

    pub(super) enum Object { Int(i32), Id(Uuid) }

    #[wcf(clr_namespace = "Shop.Orders")]
    pub(super) struct Line { pub(super) qty: i32 }

    #[wcf(clr_namespace = "Shop.Orders", name = "BoxOf{0}{#}")]
    struct Wrapped<T> { v: Option<T> }

    #[wcf(clr_namespace = "Shop.Orders")]
    struct Node { #[wcf(weak)] next: Option<Box<Node>> }

    #[wcf(clr_namespace = "Shop.Orders")]
    struct Poco { z: i32, a: Option<String> }

    #[wcf(clr_namespace = "Shop.Orders")]
    struct Ser { #[wcf(name = "a")] a: i32, #[wcf(name = "<Z>k__BackingField")] z: i32 }

    #[derive(Default)]
    #[wcf(clr_namespace = "Shop.Orders")]
    struct Ordering {
        #[wcf(name = "b")] small_b: i32,
        b: i32,
        #[wcf(name = "a")] a: i32,
        z: i32,
        #[wcf(name = "_x")] x: i32,
        #[wcf(order = 2)] a2: i32,
        #[wcf(order = 1)] z1: i32,
        #[wcf(order = 1)] y1: i32,
        #[serde(skip_serializing_if = "Option::is_none")] gone: Option<String>,
        #[wcf(name = "has space")] s: i32,
    }

    #[serde(rename_all = "SCREAMING_SNAKE_CASE")]
    #[wcf(clr_namespace = "Shop.Orders")]
    pub(super) struct Order {
        lines: Vec<Line>,
        tags: Vec<Option<String>>,
        map: BTreeMap<String, i32>,
        at: DateTime<FixedOffset>,
        n: Option<i32>,
        nul: Option<Line>,
        nul_arr: Option<Vec<i32>>,
        o: Object,
    }
}

bitflags::bitflags! {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, DataContract)]
    #[serde(transparent)]
    #[wcf(clr_namespace = "Shop.Orders", flags)]
    pub(super) struct Perm: u8 {
        const NONE = 0;
        const READ = 1;
        const WRITE = 2;
    }
}

/// Each label, with its text and its binary form.
pub(super) fn all() -> BTreeMap<&'static str, [Vec<u8>; 2]> {
    let rows = include_str!("vectors.tsv").lines().map(|row| row.split('\t').collect::<Vec<_>>());
    let text = |escaped: &str| escaped.replace("\\n", "\n").replace("\\t", "\t").into();
    rows.map(|row| (row[0], [text(row[1]), hex(row[2])])).collect()
}

trait Sample: DataContract + Serialize + DeserializeOwned + Debug {}
impl<T: DataContract + Serialize + DeserializeOwned + Debug> Sample for T {}

#[derive(Default)]
struct Checker(BTreeSet<&'static str>);

impl Checker {
    /// Compares by `Debug`, which distinguishes decimal scales and UTC offsets, and treats NaN as
    /// equal to itself.
    fn reads<T: Sample>(&mut self, label: &'static str, value: &T) {
        for (encoding, bytes) in Encoding::BOTH.into_iter().zip(&all()[label]) {
            let read = encoding
                .read::<T>(bytes)
                .unwrap_or_else(|why| panic!("{label} {encoding:?}: {why}"));
            assert_eq!(format!("{read:?}"), format!("{value:?}"), "{label} {encoding:?}");
        }
        self.0.insert(label);
    }

    fn both<T: Sample>(&mut self, label: &'static str, value: T) {
        self.reads(label, &value);
        let expected = outline(Encoding::Text.parse(&all()[label][0]).unwrap().root());
        for encoding in Encoding::BOTH {
            let written = encoding.parse(&encoding.write(&value).unwrap()).unwrap();
            assert_eq!(outline(written.root()), expected, "{label} {encoding:?}");
        }
    }
}

fn parsed<T: std::str::FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

fn keyed<V>(value: V) -> BTreeMap<String, V> {
    [("k".into(), value)].into()
}

#[test]
fn every_vector_is_read_in_both_encodings_and_written_as_dotnet_does() {
    let mut it = Checker::default();
    it.both("string", String::from("a<b>&\"'\r\n\t\u{1}é"));
    it.both("string-empty", Some(String::new()));
    it.both("string-null", None::<String>);
    it.both("bool", true);
    it.both("char", 'A');
    it.both("int", -5);
    it.both("long", 5_000_000_000_i64);
    it.both("ulong", u64::MAX);
    it.both("double", 1.5);
    it.both("double-whole", 2.0);
    it.both("double-big", 1e21);
    it.both("double-inf", f64::NEG_INFINITY);
    it.both("double-nan", f64::NAN);
    it.both("float", 0.1_f32);
    it.both("decimal", parsed::<Decimal>("12.50"));
    it.both("decimal-neg", parsed::<Decimal>("-0.001"));

    let utc = parsed::<DateTime<Utc>>("2024-01-02T03:04:05.12Z");
    let offset = parsed::<DateTime<FixedOffset>>("2024-01-02T03:04:05+02:00");
    it.both("dt-utc", utc);
    it.both("dt-utc", SystemTime::from(utc));
    it.both("dt-unspec", parsed::<NaiveDateTime>("2024-01-02T03:04:05"));
    it.reads("dt-unspec", &parsed::<DateTime<Utc>>("2024-01-02T03:04:05Z"));
    it.reads("dt-local", &parsed::<DateTime<Utc>>("2024-01-02T02:04:05Z"));
    it.both("dt-min", parsed::<NaiveDateTime>("0001-01-01T00:00:00"));
    it.both("dto", offset);
    it.both("guid", parsed::<Uuid>("00112233-4455-6677-8899-aabbccddeeff"));
    it.both("ts", Duration::from_millis(93_784_500));
    it.both("ts-zero", TimeDelta::zero());
    it.both("ts-neg", TimeDelta::minutes(-90));
    it.both("ts-400d", TimeDelta::days(400));
    it.both("bytes", vec![1_u8, 2, 3, 4]);
    it.both("bytes", [1_u8, 2, 3, 4]);
    it.both("bytes", Bytes::from_static(&[1, 2, 3, 4]));
    it.both("bytes-empty", Vec::<u8>::new());
    it.both("uri", String::from("http://example.org/a%20b"));

    it.both("enum", Color::Green);
    it.both("flags", Perm::READ | Perm::WRITE);
    it.both("flags-zero", Perm::NONE);
    it.both("enum-renamed", Ren::A);

    it.both("int-array", [1, 2]);
    it.both("int-list", vec![1, 2]);
    it.both("int-list", BTreeSet::from([1, 2]));
    it.both("int-array-empty", Vec::<i32>::new());
    it.both("nullable-array", vec![Some(1), None]);
    it.both("jagged", vec![vec![1]]);
    it.both("guid-list", vec![Uuid::nil()]);
    it.both("enum-list", vec![Color::Red]);
    it.both("dict", keyed(String::from("v")));
    it.both("dict-custom", keyed(Line { qty: 1 }));
    it.both("dict-object", keyed(Object::Id(Uuid::nil())));
    it.both("dict-list", keyed(vec![1]));
    it.both("kvp", (String::from("k"), 1));
    it.both("box-list", vec![Wrapped::<Line> { v: None }]);

    let animal = Animal { name: "n".into() };
    it.both("ordering", Ordering::default());
    it.both("derived", AnyAnimal::Dog(Dog { age: 3, animal: animal.clone() }));
    it.both("derived", TaggedAnimal::Dog(FlatDog { age: 3, animal }));
    it.reads("isreference", &Node { next: None });
    it.both("poco", Poco { z: 0, a: None });
    it.both("serializable", Ser { a: 1, z: 0 });
    it.both("contract-null", None::<Line>);
    let (lines, tags) = (vec![Line { qty: 1 }], vec![Some("x".into()), None]);
    let (n, nul, nul_arr, o) = (None, None, None, Object::Int(5));
    it.both("order", Order { lines, tags, map: keyed(1), at: offset, n, nul, nul_arr, o });

    assert_eq!((it.0.len(), it.0), (53, all().into_keys().collect()));
}

#[test]
fn each_binary_vector_shows_as_its_text() {
    // Binary XML keeps a local time in UTC.
    for (label, [text, binary]) in all().into_iter().filter(|(label, _)| *label != "dt-local") {
        assert_eq!(to_xml(&binary).unwrap(), String::from_utf8(text).unwrap(), "{label}");
    }
}
