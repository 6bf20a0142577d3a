//! The programs in `release/programs` are never edited after their release.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use sha2::{Digest, Sha256};

/// The files of a release's folder that have no checksum.
const UNCHECKED: [&str; 2] = ["Cargo.toml", "SHA256SUMS"];

/// Adds the SHA-256 of each file under `folder`, by its path from `root`.
fn hash_files(root: &Path, folder: &Path, sums: &mut BTreeMap<String, String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.strip_prefix(root).unwrap().to_str().unwrap().replace('\\', "/");
        // File managers and editors leave hidden files behind.
        let is_hidden = path.file_name().unwrap().as_encoded_bytes().starts_with(b".");
        if is_hidden || UNCHECKED.contains(&name.as_str()) {
            continue;
        }
        if path.is_dir() {
            hash_files(root, &path, sums);
        } else {
            let digest = Sha256::digest(fs::read(&path).unwrap());
            sums.insert(name, digest.iter().map(|byte| format!("{byte:02x}")).collect());
        }
    }
}

/// A line for each file in which a release's folder differs from its `SHA256SUMS`.
fn differences(folder: &Path) -> Vec<String> {
    let list = fs::read_to_string(folder.join("SHA256SUMS")).unwrap_or_default();
    let released: BTreeMap<_, _> = list
        .lines()
        .map(|line| line.split_once("  ").expect("SHA256SUMS has the format of sha256sum"))
        .map(|(sum, name)| (name.to_owned(), sum.to_owned()))
        .collect();
    let mut present = BTreeMap::new();
    hash_files(folder, folder, &mut present);

    let names: BTreeSet<_> = released.keys().chain(present.keys()).collect();
    let difference = |name: &String| {
        let what = match (released.get(name), present.get(name)) {
            (Some(_), None) => "is missing",
            (None, Some(_)) => "is not in SHA256SUMS",
            (released, present) if released != present => "has been edited",
            _ => return None,
        };
        Some(format!("{} {what}", folder.join(name).display()))
    };
    names.into_iter().filter_map(difference).collect()
}

#[test]
fn the_released_programs_have_not_been_edited() {
    let programs = Path::new(env!("CARGO_MANIFEST_DIR")).join("programs");
    let entries = fs::read_dir(&programs).unwrap().map(|entry| entry.unwrap().path());
    let folders: Vec<_> = entries.filter(|path| path.is_dir()).collect();
    assert!(folders.contains(&programs.join("v0_1")), "release/programs/v0_1 is missing");

    let differences: Vec<_> = folders.iter().flat_map(|folder| differences(folder)).collect();
    assert!(
        differences.is_empty(),
        "{}\n\nThese files stand for users' programs, which we cannot edit. Restore them, and leave \
         SHA256SUMS as it is. If one no longer compiles or passes, mend wirecall and not the program.",
        differences.join("\n")
    );
}
