//! Programs from the virtual environment that `scripts/install-brokers` makes.

use std::fs;
use std::process::Command;

use crate::install_dir;
use crate::process::Folder;

/// The script keeps a copy of this file in the environment, which shows whether the environment is
/// current.
const REQUIREMENTS: &str = include_str!("../python/requirements.txt");

/// A command for `program`, which sees none of the caller's variables or AWS profiles.
pub(crate) fn command(program: &str, folder: &Folder) -> Command {
    let home = install_dir::path().join("python");
    assert!(
        fs::read_to_string(home.join("requirements.txt")).is_ok_and(|copy| copy == REQUIREMENTS),
        "the SQS emulator and boto3 in {} are missing or out of date: run scripts/install-brokers",
        home.display()
    );

    let mut command = Command::new(home.join("bin").join(program));
    command.env_clear().env("HOME", folder.path()).env("TMPDIR", folder.path());
    command.env("AWS_EC2_METADATA_DISABLED", "true");
    command
}
