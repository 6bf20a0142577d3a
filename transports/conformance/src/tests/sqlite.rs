//! The suite on the SQLite transport, with a new file for each case.

use tempfile::TempDir;
use wirecall_core::transport::{self, Transport};
use wirecall_sqlite::Sqlite;

use crate::{Fixture, Network, async_trait};

crate::suite!(InFolder::new());

/// Without this capability, the group `key_tools` would check only that the tools are refused.
#[test]
fn it_manages_blocked_keys() {
    let address = "net.sqlite:any.db#any".parse().unwrap();
    assert!(Sqlite::new().capabilities(&address).unwrap().manages_blocked_keys);
}

pub(super) struct InFolder(TempDir);

impl InFolder {
    pub(super) fn new() -> Self {
        Self(TempDir::new().expect("cannot make a temporary folder"))
    }

    fn file(&self) -> String {
        format!("net.sqlite:{}", self.0.path().join("queues.db").display())
    }
}

#[async_trait]
impl Fixture for InFolder {
    fn register(&self) {
        transport::register(Sqlite::new());
    }

    async fn queue(&self, name: &str) -> String {
        format!("{}#{name}", self.file())
    }

    fn dead_letters(&self, name: &str) -> String {
        format!("{}#{name}.dlq", self.file())
    }

    fn missing_queue(&self, name: &str) -> String {
        format!("{}?provision=false#{name}", self.file())
    }

    fn network(&self) -> Option<&dyn Network> {
        None
    }
}
