//! Data, on standard output.

use std::{
    fmt,
    io::{self, Write},
};

use crate::failure::Failure;

/// Writes a line of data to standard output. A reader that has left is no failure.
pub(crate) fn print(line: impl fmt::Display) -> Result<(), Failure> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::new(format!("cannot write `{line}` to standard output: {error}")))
        }
        _ => Ok(()),
    }
}
