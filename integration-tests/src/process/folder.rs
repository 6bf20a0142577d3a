//! A temporary folder that is removed with its test.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

use super::watchdog::Watchdog;

/// The script that removes a folder. It tries twice, because a process that was just killed may
/// still finish creating a file.
const REMOVE: &str = r#"rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }"#;

/// A temporary folder. It is removed once every clone, and every [`Process`](super::Process) that
/// was started with it, is gone.
#[derive(Clone, Debug)]
pub struct Folder {
    path: PathBuf,
    watchdog: Arc<Watchdog>,
}

impl Folder {
    /// Creates an empty folder with a unique name in `parent`.
    pub fn new_in(parent: &Path) -> Self {
        let path = tempfile::Builder::new()
            .prefix("wirecall-")
            .tempdir_in(parent)
            .unwrap_or_else(|error| panic!("cannot create a temporary folder: {error}"))
            .keep();
        let watchdog = Watchdog::spawn(REMOVE, &[path.as_os_str()], Stdio::null());
        Self { path, watchdog: Arc::new(watchdog) }
    }

    /// Where the folder is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes a file in the folder, and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path.join(name);
        fs::write(&path, contents)
            .unwrap_or_else(|error| panic!("cannot write {}: {error}", path.display()));
        path
    }

    /// Returns a handle that delays the removal until it is closed.
    pub(crate) fn hold(&self) -> Stdio {
        self.watchdog.hold()
    }
}
