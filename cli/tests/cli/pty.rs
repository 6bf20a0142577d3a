//! A pseudo-terminal for the binary, and what its screen shows.

use std::{
    fs::File,
    io::{Read, Write},
    process::Command,
    sync::Arc,
    thread,
};

use parking_lot::Mutex;
use rustix::{
    fs::{Mode, OFlags},
    io::{FdFlags, fcntl_setfd},
    pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt},
    termios::{Winsize, tcsetwinsize},
};

use crate::process::{Process, until};

const ROWS: u16 = 50;
/// A byte that a terminal does not display.
const MARKER: u8 = 0;

pub(crate) struct Pty {
    device: File,
    columns: u16,
    received: Arc<Mutex<Vec<u8>>>,
}

impl Pty {
    pub(crate) fn new(columns: u16) -> Self {
        let control = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        fcntl_setfd(&control, FdFlags::CLOEXEC).unwrap();
        grantpt(&control).and_then(|()| unlockpt(&control)).unwrap();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let device = rustix::fs::open(ptsname(&control, []).unwrap(), flags, Mode::empty());
        let device = File::from(device.unwrap());
        let size = Winsize { ws_row: ROWS, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
        tcsetwinsize(&device, size).unwrap();

        let received = Arc::new(Mutex::new(Vec::new()));
        let (mut control, sink) = (File::from(control), Arc::clone(&received));
        thread::spawn(move || {
            let mut chunk = [0; 4096];
            while let Ok(length @ 1..) = control.read(&mut chunk) {
                sink.lock().extend(&chunk[..length]);
            }
        });
        Self { device, columns, received }
    }

    /// Starts a process with both of its outputs on this terminal.
    pub(crate) fn start(&self, mut command: Command) -> Process {
        let stream = || Some(self.device.try_clone().unwrap().into());
        Process::spawn(command.env("TERM", "xterm"), stream(), stream())
    }

    /// Returns everything that was written to the terminal before this call.
    pub(crate) fn raw(&self) -> String {
        let markers = || self.received.lock().iter().filter(|&&byte| byte == MARKER).count();
        let before = markers();
        (&self.device).write_all(&[MARKER]).unwrap();
        until("the terminal has caught up", || markers() > before);
        String::from_utf8_lossy(&self.received.lock()).replace(char::from(MARKER), "")
    }

    /// The rows of the screen, down to the last that has text. A line that wraps takes two rows.
    pub(crate) fn screen(&self) -> Vec<String> {
        let mut terminal = vt100::Parser::new(ROWS, self.columns, 0);
        terminal.process(self.raw().as_bytes());
        let rows = terminal.screen().rows(0, self.columns);
        let mut rows: Vec<String> = rows.map(|row| row.trim_end().into()).collect();
        while rows.pop_if(|row| row.is_empty()).is_some() {}
        rows
    }

    #[track_caller]
    pub(crate) fn until_shown(&self, text: &str) {
        until(&format!("it shows `{text}`"), || self.screen().concat().contains(text));
    }
}
