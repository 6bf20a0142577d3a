//! Counts the messages in the benchmark's SQLite files, and deletes the files.

use std::fs;

use anyhow::Result;
use harness::Job;
use wirecall::admin::Queue;

pub async fn unsettled(job: &Job) -> Result<u64> {
    let stats = Queue::connect(job.wirecall_address()).await?.stats().await?;
    Ok([stats.ready, stats.in_flight, stats.delayed, stats.dead].into_iter().flatten().sum())
}

pub fn delete(job: &Job) -> Result<()> {
    // These files may be missing, because a clean close removes them.
    for suffix in ["-wal", "-shm"] {
        _ = fs::remove_file(format!("{}{suffix}", job.host));
    }
    Ok(fs::remove_file(&job.host)?)
}
