//! SQLite in the fault suite: a queue in a temporary file, with no network to disrupt.

use std::env;
use std::path::PathBuf;

use rusqlite::Connection;
use tokio::task::spawn_blocking;
use wirecall::BoxError;
use wirecall::transport::async_trait;

use super::{BrokerUnderTest, LEASE, OnDeadLetter, ProxiedAddress};
use crate::process::Folder;

const READ: &str = "
    SELECT body, headers FROM messages JOIN contents ON contents.id = content
    WHERE queue = (SELECT id FROM queues WHERE name = 'faults.dlq')";

const DELETE: &str = "
    BEGIN IMMEDIATE;
    DELETE FROM messages WHERE queue = (SELECT id FROM queues WHERE name = 'faults.dlq');
    DELETE FROM queues WHERE name = 'faults.dlq';
    COMMIT;";

pub(super) struct SqliteBroker {
    folder: Folder,
}

impl SqliteBroker {
    pub(super) fn new() -> Self {
        Self { folder: Folder::new_in(&env::temp_dir()) }
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join("queues.db")
    }
}

#[async_trait(?Send)]
impl BrokerUnderTest for SqliteBroker {
    async fn proxied_address(&self) -> ProxiedAddress<'_> {
        let address = format!("net.sqlite:{}?lease={LEASE:?}#faults", self.path().display());
        ProxiedAddress { address, proxies: Vec::new() }
    }

    async fn read_dead_letters(
        &self,
        on_dead_letter: &mut OnDeadLetter<'_>,
    ) -> Result<(), BoxError> {
        let path = self.path();
        let read = move || -> rusqlite::Result<Vec<(Vec<u8>, Vec<u8>)>> {
            Connection::open(path)?.prepare(READ)?.query_map([], |row| row.try_into())?.collect()
        };
        for (body, headers) in spawn_blocking(read).await?? {
            on_dead_letter(&body, &headers);
        }
        Ok(())
    }

    async fn delete_dead_letters(&self) -> Result<(), BoxError> {
        let path = self.path();
        Ok(spawn_blocking(|| Connection::open(path)?.execute_batch(DELETE)).await??)
    }
}
