//! Runs `java/Peer.java`, whose own comment describes its commands.

use std::{env, fs};

use super::jvm;
use super::record::JavaRecord;
use crate::ports::loopback;
use crate::process::Folder;

/// One run of the Java client.
#[derive(Debug)]
pub(super) struct Peer {
    bootstrap_port: u16,
    folder: Folder,
}

impl Peer {
    pub(super) fn new(bootstrap_port: u16) -> Self {
        Self { bootstrap_port, folder: Folder::new_in(&env::temp_dir()) }
    }

    pub(super) async fn create(self, topic: &str, partitions: u32) {
        self.run("create", topic, &partitions.to_string()).await;
    }

    pub(super) async fn produce(self, topic: &str, records: &[JavaRecord]) -> Vec<(i32, i64)> {
        let lines: String = records.iter().map(JavaRecord::to_line).collect();
        let input = self.folder.write("input", lines).display().to_string();
        let output = self.run("produce", topic, &input).await;
        output
            .lines()
            .map(|line| parse_partition_and_offset(line).expect("the peer writes two numbers"))
            .collect()
    }

    pub(super) async fn consume(self, topic: &str, count: usize) -> Vec<JavaRecord> {
        let output = self.run("consume", topic, &count.to_string()).await;
        output.lines().map(JavaRecord::from_line).collect()
    }

    async fn run(self, command: &str, topic: &str, argument: &str) -> String {
        let broker = loopback(self.bootstrap_port).to_string();
        let output = self.folder.path().join("output").display().to_string();
        jvm::run("Peer", &[&broker, &output, command, topic, argument], &self.folder).await;
        fs::read_to_string(output).expect("a peer that succeeds writes its output")
    }
}

fn parse_partition_and_offset(line: &str) -> Option<(i32, i64)> {
    let (partition, offset) = line.split_once(' ')?;
    Some((partition.parse().ok()?, offset.parse().ok()?))
}
