use std::env;
use std::path::PathBuf;

use rusqlite::Connection;
use tokio::task::spawn_blocking;
use wirecall::BoxError;
use wirecall::transport::async_trait;

use super::{LEASE, OnLetter, Site, Way};
use crate::process::Folder;

const READ: &str = "
    SELECT body, headers FROM messages JOIN contents ON contents.id = content
    WHERE queue = (SELECT id FROM queues WHERE name = 'faults.dlq')";

const DELETE: &str = "
    BEGIN IMMEDIATE;
    DELETE FROM messages WHERE queue = (SELECT id FROM queues WHERE name = 'faults.dlq');
    DELETE FROM queues WHERE name = 'faults.dlq';
    COMMIT;";

pub(super) struct SqliteSite {
    folder: Folder,
}

impl SqliteSite {
    pub(super) fn new() -> Self {
        Self { folder: Folder::new_in(&env::temp_dir()) }
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join("queues.db")
    }
}

#[async_trait(?Send)]
impl Site for SqliteSite {
    async fn way(&self) -> Way<'_> {
        let address = format!("net.sqlite:{}?lease={LEASE:?}#faults", self.path().display());
        Way { address, proxies: Vec::new() }
    }

    async fn read_dead_letters(&self, on_letter: &mut OnLetter<'_>) -> Result<(), BoxError> {
        let path = self.path();
        let read = move || -> rusqlite::Result<Vec<(Vec<u8>, Vec<u8>)>> {
            Connection::open(path)?.prepare(READ)?.query_map([], |row| row.try_into())?.collect()
        };
        for (body, headers) in spawn_blocking(read).await?? {
            on_letter(&body, &headers);
        }
        Ok(())
    }

    async fn delete_dead_letters(&self) -> Result<(), BoxError> {
        let path = self.path();
        Ok(spawn_blocking(|| Connection::open(path)?.execute_batch(DELETE)).await??)
    }
}
