//! Wraps a transport's scan, to put a timeout on each step and to close it only once.

use std::time::Duration;

use crate::{
    error::{Error, ErrorKind, Result},
    transport::{Address, Found, Receipt, Scan},
};

/// The most messages that one step takes.
pub(super) const BATCH: usize = 1024;

/// The longest that one step may take. This is the last resort: transports give up on a silent host
/// sooner.
const STEP_TIMEOUT: Duration = Duration::from_secs(120);

pub(super) struct OpenScan {
    /// This is `None` once the scan is closed.
    scan: Option<Box<dyn Scan>>,
    address: Address,
    pub(super) total: Option<u64>,
    pub(super) seen: u64,
}

impl OpenScan {
    pub(super) fn new(scan: Box<dyn Scan>, address: Address) -> Self {
        Self { total: scan.total(), scan: Some(scan), address, seen: 0 }
    }

    /// Returns the next messages. The scan is closed at its end, and at an error.
    pub(super) async fn next(&mut self, limit: usize) -> Result<Vec<Found>> {
        let Some(scan) = &mut self.scan else { return Ok(Vec::new()) };
        match with_timeout(&self.address, scan.next(limit.min(BATCH))).await {
            Ok(found) if found.is_empty() => self.close().await.map(|()| found),
            Ok(found) => {
                self.seen += found.len() as u64;
                Ok(found)
            }
            Err(error) => {
                _ = self.close().await;
                Err(error)
            }
        }
    }

    pub(super) async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        match &mut self.scan {
            Some(scan) if !receipts.is_empty() => {
                with_timeout(&self.address, scan.remove(receipts)).await
            }
            _ => Ok(()),
        }
    }

    pub(super) async fn close(&mut self) -> Result<()> {
        match self.scan.take() {
            Some(mut scan) => with_timeout(&self.address, scan.close()).await,
            None => Ok(()),
        }
    }
}

pub(super) async fn with_timeout<T>(
    address: &Address,
    step: impl Future<Output = Result<T>>,
) -> Result<T> {
    let result = tokio::time::timeout(STEP_TIMEOUT, step).await.unwrap_or_else(|_| {
        Err(Error::new(ErrorKind::Timeout, format!("no answer came within {STEP_TIMEOUT:?}")))
    });
    result.map_err(|error| error.at(address))
}
