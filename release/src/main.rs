//! Prints the public API in a file of rustdoc's JSON, an item a line. `scripts/check-api` runs it.

use std::{env, error::Error};

/// Traits that the compiler implements by itself. Of those, only `Send` and `Sync` are promised.
const INCIDENTAL: [&str; 5] = [
    "core::marker::Freeze",
    "core::marker::StructuralPartialEq",
    "core::marker::Unpin",
    "core::marker::UnsafeUnpin",
    "core::panic::unwind_safe::",
];

fn main() -> Result<(), Box<dyn Error>> {
    let json = env::args_os().nth(1).ok_or("usage: list-api RUSTDOC.json")?;
    let api = public_api::Builder::from_rustdoc_json(json).omit_blanket_impls(true).build()?;
    for item in api.items().map(ToString::to_string).filter(|item| !is_incidental(item)) {
        println!("{item}");
    }
    Ok(())
}

fn is_incidental(item: &str) -> bool {
    let head = item.split(" for ").next().unwrap_or(item);
    head.starts_with("impl") && INCIDENTAL.iter().any(|name| head.contains(name))
}
