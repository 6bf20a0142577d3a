//! The Debian chroots that `scripts/install-brokers` makes, one for each RabbitMQ version.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::install_dir;
use crate::process::Folder;

/// The file that the script writes last.
const MARKER: &str = ".wirecall-installed";

/// A Debian chroot with a broker installed in it.
#[derive(Debug)]
pub(crate) struct Chroot {
    path: PathBuf,
}

impl Chroot {
    /// Finds the chroot of the Debian release `suite`, or panics and says how to get it.
    pub(crate) fn find(suite: &str) -> Self {
        let path = install_dir::path().join(format!("debian-{suite}"));
        assert!(
            path.join(MARKER).exists(),
            "no broker is installed in {}: run scripts/install-brokers",
            path.display()
        );
        assert!(rustix::process::geteuid().is_root(), "a local RabbitMQ needs root, for chroot");
        Self { path: path.canonicalize().expect("the marker was just found in it") }
    }

    /// Makes a temporary folder that programs in the chroot can reach without a mount.
    pub(crate) fn folder(&self) -> Folder {
        Folder::new_in(&self.path.join("tmp"))
    }

    /// Turns a path on the host into the one that programs in the chroot know it by.
    pub(crate) fn inside(&self, path: &Path) -> String {
        let relative = path.strip_prefix(&self.path).expect("the path is under the root");
        format!("/{}", relative.display())
    }

    /// A command that runs `program` in the chroot, with none of the host's environment.
    pub(crate) fn command(&self, program: &str) -> Command {
        let mut command = Command::new("chroot");
        command.arg(&self.path).arg(program);
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("LANG", "C.UTF-8");
        command
    }
}
