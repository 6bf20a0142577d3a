//! Writes each crate's public API to a file, an item a line. `scripts/check-api` runs it.

mod paths;

use std::{
    collections::{BTreeSet, HashMap},
    env,
    error::Error,
    fs,
    path::PathBuf,
};

use paths::PublicPaths;
use public_api::PublicApi;
use serde_json::Value;

/// Traits that the compiler implements by itself. Of those, only `Send` and `Sync` are promised.
const INCIDENTAL: [&str; 5] = [
    "core::marker::Freeze",
    "core::marker::StructuralPartialEq",
    "core::marker::Unpin",
    "core::marker::UnsafeUnpin",
    "core::panic::unwind_safe::",
];

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = env::args_os().skip(1).map(PathBuf::from);
    let folder = arguments.next().ok_or("usage: list-api FOLDER RUSTDOC.json...")?;
    let mut public_paths = PublicPaths::default();
    let mut crates = Vec::new();
    for file in arguments {
        let json: Value = serde_json::from_slice(&fs::read(&file)?)?;
        let name = public_paths.add_crate(&json).ok_or("the JSON has an unknown layout")?;
        crates.push((name, json));
    }

    for (name, mut json) in crates {
        public_paths.rewrite(&mut json).ok_or("the JSON has an unknown layout")?;
        let listing = folder.join(name.replace('_', "-")).with_extension("txt");
        // `public-api` reads only from a file.
        fs::write(&listing, json.to_string())?;
        let api =
            public_api::Builder::from_rustdoc_json(&listing).omit_blanket_impls(true).build()?;
        fs::write(&listing, list(&api))?;
    }
    Ok(())
}

/// Lists the items. `impl` blocks with the same header are merged, so that how the source is split
/// into files does not show.
fn list(api: &PublicApi) -> String {
    let mut groups: Vec<BTreeSet<String>> = Vec::new();
    let (mut group_by_header, mut group_by_impl) = (HashMap::new(), HashMap::new());
    for item in api.items() {
        let mut line = item.to_string();
        // No user can tell a struct with one private field from one with private, named fields.
        if line.starts_with("pub struct") && line.ends_with("(_)") {
            line.truncate(line.len() - "(_)".len());
        }
        let group = if line.starts_with("impl") {
            let group = *group_by_header.entry(line.clone()).or_insert(groups.len());
            group_by_impl.insert(item.id(), group);
            group
        } else {
            item.parent_id().and_then(|id| group_by_impl.get(&id).copied()).unwrap_or(groups.len())
        };
        groups.resize_with(groups.len().max(group + 1), BTreeSet::new);
        groups[group].insert(line);
    }
    groups.retain(|lines| lines.first().is_some_and(|header| is_promised(header)));
    groups.into_iter().flatten().map(|line| line + "\n").collect()
}

/// Whether a line is part of the API. The impls of hidden types and of incidental traits are not.
fn is_promised(line: &str) -> bool {
    let Some((head, type_name)) = line.split_once(" for ").filter(|_| line.starts_with("impl"))
    else {
        return true;
    };
    !type_name.contains("::__private::") && !INCIDENTAL.iter().any(|name| head.contains(name))
}
