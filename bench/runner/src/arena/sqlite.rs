use std::fs;

use anyhow::Result;
use contest::Job;
use wirecall::admin::Queue;

pub async fn unsettled(job: &Job) -> Result<u64> {
    let stats = Queue::connect(job.wirecall_address()).await?.stats().await?;
    Ok([stats.ready, stats.in_flight, stats.delayed, stats.dead].into_iter().flatten().sum())
}

pub fn delete(job: &Job) -> Result<()> {
    // A clean close removes these.
    for ending in ["-wal", "-shm"] {
        _ = fs::remove_file(format!("{}{ending}", job.host));
    }
    Ok(fs::remove_file(&job.host)?)
}
