//! Implements `DataContract` for the types of the standard library and of other crates.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque},
    sync::Arc,
    time::{Duration, SystemTime},
};

use chrono::{DateTime, FixedOffset, NaiveDateTime, TimeDelta, Utc};

use super::shape::{DataContract, Shape, Simple};

macro_rules! simple {
    ($($ty:ty => $simple:expr,)*) => {$(
        impl DataContract for $ty {
            const SHAPE: &'static Shape = &Shape::Simple($simple);
        }
    )*};
}

simple! {
    bool => Simple::Bool,
    i8 => Simple::Integer("byte"),
    i16 => Simple::Integer("short"),
    i32 => Simple::Integer("int"),
    i64 => Simple::Integer("long"),
    isize => Simple::Integer("long"),
    u8 => Simple::Byte,
    u16 => Simple::Integer("unsignedShort"),
    u32 => Simple::Integer("unsignedInt"),
    u64 => Simple::Integer("unsignedLong"),
    usize => Simple::Integer("unsignedLong"),
    f32 => Simple::Float,
    f64 => Simple::Double,
    char => Simple::Char,
    str => Simple::String,
    String => Simple::String,
    bytes::Bytes => Simple::Bytes,
    rust_decimal::Decimal => Simple::Decimal,
    uuid::Uuid => Simple::Guid,
    DateTime<Utc> => Simple::UtcTime,
    NaiveDateTime => Simple::NaiveTime,
    SystemTime => Simple::SystemTime,
    TimeDelta => Simple::TimeSpan,
    Duration => Simple::Duration,
}

macro_rules! composite {
    ($([$($generics:tt)*] $ty:ty => $shape:expr,)*) => {$(
        impl<$($generics)*> DataContract for $ty {
            const SHAPE: &'static Shape = $shape;
        }
    )*};
}

composite! {
    [] DateTime<FixedOffset> => &Shape::DateTimeOffset,
    [T: DataContract + ?Sized] Box<T> => T::SHAPE,
    [T: DataContract + ?Sized] Arc<T> => T::SHAPE,
    [T: DataContract] Option<T> => &Shape::Nullable(T::SHAPE),
    [T: DataContract] [T] => &Shape::List(T::SHAPE),
    [T: DataContract, const N: usize] [T; N] => &Shape::List(T::SHAPE),
    [T: DataContract] Vec<T> => &Shape::List(T::SHAPE),
    [T: DataContract] VecDeque<T> => &Shape::List(T::SHAPE),
    [T: DataContract] BTreeSet<T> => &Shape::List(T::SHAPE),
    [T: DataContract, S] HashSet<T, S> => &Shape::List(T::SHAPE),
    [K: DataContract, V: DataContract] BTreeMap<K, V> => &Shape::Dictionary(K::SHAPE, V::SHAPE),
    [K: DataContract, V: DataContract, S] HashMap<K, V, S> => &Shape::Dictionary(K::SHAPE, V::SHAPE),
    [K: DataContract, V: DataContract] (K, V) => &Shape::Pair(K::SHAPE, V::SHAPE),
}
