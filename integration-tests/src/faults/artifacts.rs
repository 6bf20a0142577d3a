//! The files that a run writes, which are kept if the run fails.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::time::SystemTime;
use std::{env, fmt};

use super::audit::Violation;
use super::history::{Event, EventKind, HistoryReader};
use crate::process::Folder;

/// How many of each violation's messages have their events written out as text.
const MESSAGES_PER_VIOLATION: usize = 100;

#[derive(Debug)]
pub(super) struct Artifacts {
    folder: Folder,
}

impl Artifacts {
    pub(super) fn new() -> Self {
        Self { folder: Folder::new_in(&env::temp_dir()) }
    }

    pub(super) fn folder(&self) -> &Folder {
        &self.folder
    }

    pub(super) fn history_path(&self) -> PathBuf {
        self.folder.path().join("history")
    }

    /// The blocked keys stop failing once this file exists.
    pub(super) fn recovery_path(&self) -> PathBuf {
        self.folder.path().join("recovered")
    }

    /// All workers log to this file.
    pub(super) fn log_path(&self) -> PathBuf {
        self.folder.path().join("log")
    }

    /// Adds a line to the log, with the index of the history's next event.
    pub(super) fn log(&self, text: impl fmt::Display) {
        let now = humantime::format_rfc3339_micros(SystemTime::now());
        let line =
            format!("{now} SUITE event {}: {text}\n", HistoryReader::count(&self.history_path()));
        let log = File::options().create(true).append(true).open(self.log_path());
        log.and_then(|mut log| log.write_all(line.as_bytes())).expect("cannot write to the log");
    }

    /// Copies the files to a permanent folder, adds the offending messages' events as text, and
    /// returns the folder's path.
    pub(super) fn keep(&self, violations: &[Violation]) -> PathBuf {
        let ids: HashSet<_> =
            violations.iter().flat_map(|it| it.ids().iter().take(MESSAGES_PER_VIOLATION)).collect();
        let events = HistoryReader::open(&self.history_path()).read_new().into_iter().enumerate();
        let offending_events: String = events
            .filter(|(_, event)| event.kind != EventKind::Launched && ids.contains(&event.id))
            .map(|(number, Event { kind, id, key, writer })| {
                format!("event {number}: id {id}, key {key:?}, {kind:?} by {writer}\n")
            })
            .collect();

        let keep = || {
            let kept = tempfile::Builder::new().prefix("wirecall-faults-").tempdir()?.keep();
            fs::copy(self.history_path(), kept.join("history"))?;
            fs::copy(self.log_path(), kept.join("log"))?;
            fs::write(kept.join("violations"), offending_events).map(|()| kept)
        };
        keep().expect("cannot keep the run's files")
    }
}
