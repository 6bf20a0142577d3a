//! The script that was written against the released command. See `release/programs/README.md`.

use std::process::{Command, Stdio};

#[test]
fn a_script_that_was_written_for_0_1_still_works() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../release/programs/v0_1/command.sh");
    let output = Command::new("bash")
        .args([script, env!("CARGO_BIN_EXE_wirecall")])
        .stdin(Stdio::null())
        .output()
        .expect("cannot run bash");
    assert!(
        output.status.success(),
        "{}\nMend wirecall, and not the script.",
        String::from_utf8_lossy(&output.stderr)
    );
}
