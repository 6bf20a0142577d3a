//! Runs the programs in `csharp`, whose own comments describe their commands.

use std::{env, fs, process::Command};

use crate::{
    install_dir,
    process::{Folder, Process},
};

/// A program's folder in the cache, its name and its source.
type Program = (&'static str, &'static str, &'static str);

const PEER: Program = ("mono", "Peer", include_str!("../csharp/Peer.cs"));
const DUPLEX: Program = ("mono-duplex", "Duplex", include_str!("../csharp/Duplex.cs"));

/// A WCF peer on Mono, with one of its encoders.
#[derive(Clone, Copy, Debug)]
pub struct Mono(&'static str);

impl Mono {
    /// SOAP 1.2 in UTF-8.
    pub const TEXT: Self = Self("text");
    /// SOAP 1.2 in binary XML.
    pub const BINARY: Self = Self("binary");
    /// SOAP 1.2 in UTF-16.
    pub const UTF_16: Self = Self("utf-16");
    /// SOAP 1.1 in UTF-8.
    pub const SOAP_11: Self = Self("soap-1.1");

    /// Returns the envelope that Mono writes for each of the peer's calls.
    pub async fn write(self) -> Vec<Vec<u8>> {
        let folder = Folder::new_in(&env::temp_dir());
        self.run("write", &["."], &folder).await;
        (0..).map_while(|index: u32| fs::read(folder.path().join(index.to_string())).ok()).collect()
    }

    /// Panics unless Mono decodes these envelopes to the peer's own calls, in order.
    pub async fn assert_reads(self, envelopes: &[Vec<u8>]) {
        let folder = Folder::new_in(&env::temp_dir());
        for (index, envelope) in envelopes.iter().enumerate() {
            folder.write(&index.to_string(), envelope);
        }
        self.run("read", &["."], &folder).await;
    }

    /// Returns the seconds that Mono takes to decode an envelope `count` times, after a warm-up.
    pub async fn time(self, envelope: &[u8], count: usize) -> f64 {
        let folder = Folder::new_in(&env::temp_dir());
        folder.write("envelope", envelope);
        let output = self.run("time", &["envelope", &count.to_string()], &folder).await;
        output.trim().parse().unwrap_or_else(|_| panic!("the peer printed {output:?}"))
    }

    /// Runs `Duplex.cs` until it prints `done`, and leaves it running in `folder`.
    pub async fn duplex(arguments: &[&str], folder: &Folder) -> Process {
        let mut process = spawn(DUPLEX, arguments, folder);
        process.wait_for_output("done\n").await;
        process
    }

    async fn run(self, action: &str, arguments: &[&str], folder: &Folder) -> String {
        let mut process = spawn(PEER, &[&[action, self.0], arguments].concat(), folder);
        let status = process.wait().await;
        assert!(status.success(), "{action} {} failed ({status}):\n{}", self.0, process.output());
        process.output()
    }
}

/// Starts a program. `scripts/install-brokers` keeps a copy of the source beside the program, which
/// shows whether the build is current.
fn spawn((home, name, source): Program, arguments: &[&str], folder: &Folder) -> Process {
    let home = install_dir::path().join(home);
    assert!(
        fs::read_to_string(home.join(format!("{name}.cs"))).is_ok_and(|copy| copy == source),
        "the WCF peer in {} is missing or out of date: run scripts/install-brokers",
        home.display()
    );
    let mut command = Command::new("mono");
    command.arg(home.join(format!("{name}.exe"))).args(arguments).current_dir(folder.path());
    // Without this, Mono prints a question mark for each character that is not ASCII.
    command.env("LC_ALL", "C.UTF-8");
    Process::spawn("mono", command, folder)
}
