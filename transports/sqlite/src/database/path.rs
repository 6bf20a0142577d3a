//! Resolves the file's path, and detects a file that is deleted or replaced while it is open.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use wirecall_core::{Error, ErrorKind, Result};

use crate::{error, topology};

/// Returns the file's canonical path, which is the same whatever links lead to it. The path is
/// absolute, so SQLite cannot mistake it for `:memory:` or a `file:` URI.
pub(crate) fn resolve_path(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path).map_err(|error| unreachable_path(path, &error))?;
    match (path.canonicalize(), path.parent(), path.file_name()) {
        (Ok(path), ..) => Ok(path),
        (Err(error), Some(folder), Some(name)) if error.kind() == io::ErrorKind::NotFound => {
            let folder = folder.canonicalize().map_err(|_| {
                let text = format!("the folder `{}` does not exist; create it", folder.display());
                Error::new(ErrorKind::NotFound, text)
            })?;
            if path.is_symlink() {
                let text = "the path is a link to a file that does not exist; name that file";
                return Err(Error::new(ErrorKind::NotFound, text));
            }
            Ok(folder.join(name))
        }
        (Err(error), ..) => Err(unreachable_path(&path, &error)),
    }
}

/// Checks the file's metadata. It must not open the file, because closing any descriptor of a file
/// drops all of this process's locks on it.
pub(super) fn check_before_open(path: &Path, create: bool) -> Result<()> {
    match fs::metadata(path) {
        // SQLite takes a file of one byte for an empty one, and would overwrite it.
        Ok(file) if !file.is_file() || file.len() == 1 => Err(error::not_a_database()),
        Ok(file) if file.permissions().readonly() => Err(error::read_only()),
        Ok(_) => Ok(()),
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(unreachable_path(path, &error))
        }
        Err(_) if create => Ok(()),
        Err(_) => Err(topology::missing("the file")),
    }
}

fn unreachable_path(path: &Path, error: &io::Error) -> Error {
    let kind = match error.kind() {
        io::ErrorKind::PermissionDenied => ErrorKind::Denied,
        io::ErrorKind::NotFound => ErrorKind::NotFound,
        _ => ErrorKind::Address,
    };
    Error::new(kind, format!("cannot reach `{}`: {error}", path.display()))
}

/// A path, and the device and inode that it led to when the database was opened.
pub(super) struct OpenedPath {
    pub(super) path: PathBuf,
    file_id: (u64, u64),
}

impl OpenedPath {
    pub(super) fn new(path: PathBuf) -> Result<Self> {
        let file = fs::metadata(&path).map_err(|error| unreachable_path(&path, &error))?;
        Ok(Self { file_id: file_id(&file), path })
    }

    /// Fails if the path no longer leads to the same file.
    pub(super) fn metadata(&self) -> Result<fs::Metadata> {
        let same = fs::metadata(&self.path).ok().filter(|file| file_id(file) == self.file_id);
        same.ok_or_else(|| {
            let text = format!("`{}` was deleted or replaced while in use", self.path.display());
            Error::new(ErrorKind::Connection, text)
        })
    }
}

#[cfg(unix)]
fn file_id(file: &fs::Metadata) -> (u64, u64) {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}

/// Windows lets nobody delete or replace a file that SQLite has open, so no id is needed.
#[cfg(not(unix))]
fn file_id(_: &fs::Metadata) -> (u64, u64) {
    (0, 0)
}
