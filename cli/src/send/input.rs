//! Reads message bodies from an argument, a file or standard input.

use std::{
    fs::File,
    io::{self, Read},
    path::PathBuf,
};

use tokio::task::spawn_blocking;

use crate::{failure::Failure, size::Size, terminal::redacted};

/// A file, standard input or an argument.
pub(super) struct Input {
    name: String,
    reader: Box<dyn Read + Send>,
}

impl Input {
    pub(super) fn literal(bytes: Vec<u8>) -> Self {
        Self { name: "the body".into(), reader: Box::new(io::Cursor::new(bytes)) }
    }

    /// Opens a file, or standard input for `-`.
    pub(super) async fn open(path: PathBuf) -> Result<Self, Failure> {
        if path.as_os_str() == "-" {
            return Ok(Self { name: "standard input".into(), reader: Box::new(io::stdin()) });
        }
        let name = format!("`{}`", redacted(&path));
        // Opening a named pipe waits for its writer.
        let file = run_blocking(|| File::open(path)).await.map_err(|e| read_error(&name, &e))?;
        Ok(Self { name, reader: Box::new(file) })
    }

    /// Reads the whole input as one body. Stops and fails as soon as it is over the size limit.
    pub(super) async fn read_whole(self, limit: Size) -> Result<Vec<u8>, Failure> {
        let Self { name, reader } = self;
        let read = run_blocking(move || {
            let mut body = Vec::new();
            reader.take((limit.0 as u64).saturating_add(1)).read_to_end(&mut body).map(|_| body)
        });
        let body = read.await.map_err(|error| read_error(&name, &error))?;
        if body.len() > limit.0 {
            return Err(too_large(&name, limit));
        }
        Ok(body)
    }

    /// Blocks until some bytes are read, and returns how many. Zero is the end of the input.
    pub(super) fn read_some(&mut self, buffer: &mut [u8]) -> Result<usize, Failure> {
        loop {
            match self.reader.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => return read.map_err(|error| read_error(&self.name, &error)),
            }
        }
    }
}

async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    spawn_blocking(work).await?
}

pub(super) fn too_large(what: &str, limit: Size) -> Failure {
    Failure::new(format!("{what} is over a message's limit of {limit}; raise --max-message-size"))
}

fn read_error(name: &str, error: &io::Error) -> Failure {
    Failure::new(format!("cannot read {name}: {error}"))
}
