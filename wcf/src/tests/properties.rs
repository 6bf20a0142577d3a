//! What is written reads back, and no input panics.

use std::collections::BTreeMap;

use chrono::{DateTime, FixedOffset, NaiveDateTime, TimeDelta, Utc};
use proptest::{
    collection::{btree_map, vec},
    option,
    prelude::*,
    sample::Index,
    test_runner::{Config, RngSeed},
};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Encoding, outline, to_xml,
    vectors::{self, Animal, AnyAnimal, Dog, Order, Perm, contracts},
};
use crate::DataContract;

contracts! {
    #[wcf(namespace = "urn:a&\"b\"")]
    struct Everything {
        text: Option<String>,
        numbers: (Vec<i64>, Vec<Option<u64>>),
        floats: (f32, f64),
        money: Decimal,
        blob: Vec<u8>,
        id: Uuid,
        times: (DateTime<Utc>, (NaiveDateTime, DateTime<FixedOffset>)),
        span: TimeDelta,
        rights: Perm,
        pets: BTreeMap<String, Vec<AnyAnimal>>,
    }
}

/// Uses the same inputs on every run, unless `PROPTEST_RNG_SEED` sets another seed.
fn seeded(cases: u32) -> Config {
    let mut config = Config { cases, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

fn text() -> impl Strategy<Value = String> {
    vec(any::<char>(), 0..12).prop_map(String::from_iter)
}

fn pet() -> impl Strategy<Value = AnyAnimal> {
    (text(), option::of(any::<i32>())).prop_map(|(name, age)| match (Animal { name }, age) {
        (animal, Some(age)) => AnyAnimal::Dog(Dog { age, animal }),
        (animal, None) => AnyAnimal::Plain(animal),
    })
}

prop_compose! {
    fn everything()(
        (text, numbers, blob) in (option::of(text()), any::<(Vec<i64>, Vec<Option<u64>>)>(), vec(any::<u8>(), 0..400)),
        (floats, id, rights) in (any::<(f32, f64)>(), any::<u128>(), 0..4_u8),
        (digits, scale) in (-(1_i128 << 96) + 1..1 << 96, 0..=28_u32),
        (seconds, ticks, minutes) in (-62_135_000_000..253_402_000_000_i64, 0..10_000_000_u32, -840..=840),
        span in -922_337_203_685..922_337_203_685_i64,
        pets in btree_map(text(), vec(pet(), 0..3), 0..3),
    ) -> Everything {
        let utc = DateTime::from_timestamp(seconds, ticks * 100).unwrap();
        let zoned = utc.with_timezone(&FixedOffset::east_opt(minutes * 60).unwrap());
        Everything {
            text, numbers, floats, blob, pets,
            money: Decimal::from_i128_with_scale(digits, scale),
            id: Uuid::from_u128(id),
            times: (utc, (utc.naive_utc(), zoned)),
            span: TimeDelta::new(span, ticks * 100).unwrap(),
            rights: Perm::from_bits_truncate(rights),
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_value_reads_back_from_both_encodings_which_hold_the_same_document(value in everything()) {
        let [text, binary] = Encoding::BOTH.map(|encoding| encoding.write(&value).unwrap());
        for (encoding, bytes) in Encoding::BOTH.into_iter().zip([&text, &binary]) {
            let read = encoding.read::<Everything>(bytes).unwrap();
            prop_assert_eq!(format!("{read:?}"), format!("{value:?}"));
        }
        prop_assert_eq!(to_xml(&binary).unwrap().into_bytes(), text);
    }
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn a_damaged_message_is_an_error_or_a_document_that_shows_as_text(
        is_binary: bool,
        changes in vec(any::<(Index, u8)>(), 1..4),
        end in option::weighted(0.2, any::<Index>()),
    ) {
        static ORDER: std::sync::LazyLock<[Vec<u8>; 2]> =
            std::sync::LazyLock::new(|| vectors::all()["order"].clone());
        let (encoding, mut bytes) = (Encoding::BOTH[usize::from(is_binary)], ORDER[usize::from(is_binary)].clone());
        changes.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
        bytes.truncate(end.map_or(usize::MAX, |end| end.index(bytes.len())));

        if let Err(why) = encoding.read::<Order>(&bytes) {
            prop_assert!(!why.is_empty() && why.len() < 2000, "{why}");
        }
        // Text XML cannot have the same attribute twice.
        if let (true, Ok(document)) = (is_binary, encoding.parse(&bytes)) {
            match Encoding::Text.parse(to_xml(&bytes).unwrap().as_bytes()) {
                Ok(shown) => prop_assert_eq!(outline(shown.root()), outline(document.root())),
                Err(why) => prop_assert!(why.contains("duplicated"), "{why}"),
            }
        }
    }
}
