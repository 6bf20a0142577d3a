//! Runs `csharp/Peer.cs`, whose own comment describes its commands.

use std::{env, fs, process::Command};

use crate::{
    cache,
    process::{Folder, Process},
};

/// The script leaves a copy beside the program that it made of it.
const SOURCE: &str = include_str!("../csharp/Peer.cs");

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

    /// The envelope of each of its calls.
    pub async fn write(self) -> Vec<Vec<u8>> {
        let folder = Folder::new_in(&env::temp_dir());
        self.run("write", &["."], &folder).await;
        (0..).map_while(|index: u32| fs::read(folder.path().join(index.to_string())).ok()).collect()
    }

    /// Panics unless it reads its own calls from these envelopes, in order.
    pub async fn assert_reads(self, envelopes: &[Vec<u8>]) {
        let folder = Folder::new_in(&env::temp_dir());
        for (index, envelope) in envelopes.iter().enumerate() {
            folder.write(&index.to_string(), envelope);
        }
        self.run("read", &["."], &folder).await;
    }

    /// The seconds that it takes to read an envelope `count` times, once it is warm.
    pub async fn time(self, envelope: &[u8], count: usize) -> f64 {
        let folder = Folder::new_in(&env::temp_dir());
        folder.write("envelope", envelope);
        let output = self.run("time", &["envelope", &count.to_string()], &folder).await;
        output.trim().parse().unwrap_or_else(|_| panic!("the peer printed {output:?}"))
    }

    async fn run(self, action: &str, arguments: &[&str], folder: &Folder) -> String {
        let home = cache::path().join("mono");
        assert!(
            fs::read_to_string(home.join("Peer.cs")).is_ok_and(|copy| copy == SOURCE),
            "the WCF peer in {} is missing or out of date: run scripts/install-brokers",
            home.display()
        );
        let mut command = Command::new("mono");
        command.arg(home.join("Peer.exe")).args([action, self.0]).args(arguments);
        command.current_dir(folder.path());
        let mut process = Process::spawn("mono", command, folder);
        let status = process.wait().await;
        assert!(status.success(), "{action} {} failed ({status}):\n{}", self.0, process.output());
        process.output()
    }
}
