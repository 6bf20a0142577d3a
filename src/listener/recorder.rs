//! Installs a Prometheus recorder as the process's `metrics` recorder.

use std::{sync::LazyLock, thread, time::Duration};

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

/// The histograms' buckets, in seconds. A handler may take microseconds, and a message may be a day old.
const BUCKETS: &[f64] = &[
    0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0,
    30.0, 60.0, 300.0, 900.0, 3600.0, 21_600.0, 86_400.0,
];
/// A histogram keeps each sample until upkeep or a scrape counts it into a bucket.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Installs the recorder at the first call. Returns `None` if the application has installed its own.
pub(super) fn install() -> Option<&'static PrometheusHandle> {
    static INSTALLED: LazyLock<Option<PrometheusHandle>> = LazyLock::new(|| {
        let builder = PrometheusBuilder::new().set_buckets(BUCKETS).expect("there are buckets");
        let handle = builder.install_recorder().ok()?;
        // Upkeep runs on a thread, because the recorder outlives any listener and any runtime.
        let upkeep_handle = handle.clone();
        thread::spawn(move || {
            loop {
                thread::sleep(UPKEEP_INTERVAL);
                upkeep_handle.run_upkeep();
            }
        });
        Some(handle)
    });
    INSTALLED.as_ref()
}
