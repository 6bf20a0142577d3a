//! Finds and checks COMMAND at start-up. A command that cannot run would use up the attempts of
//! every message.

use std::{
    env,
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, Read},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use rustix::fs::{Access, access};
use tokio::process::Command;

use crate::{failure::Failure, terminal::redacted};

/// Where to look if `PATH` is not set.
const DEFAULT_PATH: &str = "/usr/bin:/bin";
/// How many bytes of a file Linux reads to decide how to run it.
const HEAD: u64 = 256;

/// A program that could be run when the worker started.
pub(super) struct Program {
    path: PathBuf,
    name: OsString,
    args: Vec<OsString>,
}

impl Program {
    pub(super) fn find(command: &[OsString]) -> Result<Self, Failure> {
        let (name, args) = command.split_first().ok_or_else(|| Failure::usage("no COMMAND"))?;
        match locate(name).and_then(|path| check_script(&path).map(|()| path)) {
            Ok(path) => Ok(Self { path, name: name.clone(), args: args.to_vec() }),
            Err(why) => {
                Err(Failure::new(format!("cannot run `{}`: {why}", redacted(name.as_ref()))))
            }
        }
    }

    pub(super) fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.arg0(&self.name).args(&self.args);
        command
    }
}

fn locate(name: &OsStr) -> io::Result<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return check_executable(name.as_ref()).map(|()| name.into());
    }
    let folders = env::var_os("PATH").unwrap_or_else(|| DEFAULT_PATH.into());
    // An empty entry is the current folder, and the path must have a slash to mean that.
    let mut paths = env::split_paths(&folders).map(|folder| Path::new(".").join(folder).join(name));
    paths.find(|path| check_executable(path).is_ok()).ok_or_else(|| {
        io::Error::other(match name.as_bytes().contains(&b' ') {
            true => "no such program; give each argument apart, or use `sh -c '..'`",
            false => "no such program in PATH",
        })
    })
}

fn check_executable(path: &Path) -> io::Result<()> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    access(path, Access::EXEC_OK).map_err(|_| io::Error::other("it is not executable"))
}

/// Checks that a script names an interpreter that can run.
fn check_script(path: &Path) -> io::Result<()> {
    let mut head = Vec::new();
    let read = File::open(path).and_then(|file| file.take(HEAD).read_to_end(&mut head));
    let Some(line) = head.strip_prefix(b"#!") else {
        // A binary has a NUL in its header, and need not be readable.
        let is_binary = read.is_err() || head.contains(&0);
        return is_binary.then_some(()).ok_or_else(|| io::Error::other("it has no `#!` line"));
    };
    let line = line.split(|&byte| byte == b'\n').next().unwrap_or_default();
    if line.ends_with(b"\r") {
        return Err(io::Error::other("its `#!` line ends in CRLF; save it with Unix line ends"));
    }
    let interpreter = line.trim_ascii_start().split(u8::is_ascii_whitespace).next();
    let interpreter = Path::new(OsStr::from_bytes(interpreter.unwrap_or_default()));
    check_executable(interpreter).map_err(|why| {
        io::Error::other(format!("its interpreter `{}`: {why}", redacted(interpreter)))
    })
}
