//! The files of a run, which are kept if it fails.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::time::SystemTime;
use std::{env, fmt};

use super::audit::Violation;
use super::ledger::{Event, Reader, What};
use crate::process::Folder;

/// For each violation.
const HISTORIES: usize = 100;

#[derive(Debug)]
pub(super) struct Evidence {
    folder: Folder,
}

impl Evidence {
    pub(super) fn new() -> Self {
        Self { folder: Folder::new_in(&env::temp_dir()) }
    }

    pub(super) fn folder(&self) -> &Folder {
        &self.folder
    }

    pub(super) fn ledger(&self) -> PathBuf {
        self.folder.path().join("ledger")
    }

    /// All workers log to this file.
    pub(super) fn log(&self) -> PathBuf {
        self.folder.path().join("log")
    }

    /// Adds a line to the log, with the number of the ledger's next event.
    pub(super) fn note(&self, text: impl fmt::Display) {
        let now = humantime::format_rfc3339_micros(SystemTime::now());
        let line = format!("{now} SUITE event {}: {text}\n", Reader::count(&self.ledger()));
        let log = File::options().create(true).append(true).open(self.log());
        log.and_then(|mut log| log.write_all(line.as_bytes())).expect("cannot write to the log");
    }

    /// Copies the files to a folder that stays, with the events of the offending messages as text.
    pub(super) fn keep(&self, violations: &[Violation]) -> PathBuf {
        let ids: HashSet<_> =
            violations.iter().flat_map(|it| it.ids().iter().take(HISTORIES)).collect();
        let events = Reader::open(&self.ledger()).news().into_iter().enumerate();
        let histories: String = events
            .filter(|(_, event)| event.what != What::Launched && ids.contains(&event.id))
            .map(|(number, Event { what, id, key, author })| {
                format!("event {number}: id {id}, key {key:?}, {what:?} by {author}\n")
            })
            .collect();

        let keep = || {
            let kept = tempfile::Builder::new().prefix("wirecall-faults-").tempdir()?.keep();
            fs::copy(self.ledger(), kept.join("ledger"))?;
            fs::copy(self.log(), kept.join("log"))?;
            fs::write(kept.join("histories"), histories).map(|()| kept)
        };
        keep().expect("cannot keep the evidence")
    }
}
