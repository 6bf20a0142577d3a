//! An endpoint's status in Prometheus's text format.

use wirecall::{Health, Status};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

struct Metric {
    name: &'static str,
    help: &'static str,
    read: fn(&Status) -> u64,
}

/// By Prometheus's custom, the counters are those whose names end in `_total`.
const METRICS: &[Metric] = &[
    Metric {
        name: "wirecall_consuming",
        help: "Whether the endpoint is consuming.",
        read: |status| (status.health == Health::Consuming).into(),
    },
    Metric {
        name: "wirecall_running",
        help: "Handlers that are running.",
        read: |status| status.running as u64,
    },
    Metric {
        name: "wirecall_held",
        help: "Messages that the worker holds, running or not.",
        read: |status| status.held as u64,
    },
    Metric {
        name: "wirecall_handled_total",
        help: "Messages that were handled.",
        read: |status| status.handled,
    },
    Metric {
        name: "wirecall_retried_total",
        help: "Attempts that failed and will be retried.",
        read: |status| status.retried,
    },
    Metric {
        name: "wirecall_dead_lettered_total",
        help: "Messages that were dead-lettered.",
        read: |status| status.dead_lettered,
    },
    Metric {
        name: "wirecall_discarded_total",
        help: "Messages that were discarded.",
        read: |status| status.discarded,
    },
    Metric {
        name: "wirecall_reconnects_total",
        help: "Times that the endpoint has lost the broker and connected again.",
        read: |status| status.reconnects,
    },
];

pub(super) fn render(endpoints: &[Status]) -> String {
    let mut text = String::new();
    for Metric { name, help, read } in METRICS {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        text += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        for status in endpoints {
            text += &format!("{name}{{address=\"{}\"}} {}\n", label(&status.address), read(status));
        }
    }
    text
}

pub(super) fn state_name(health: Health) -> &'static str {
    match health {
        Health::Consuming => "consuming",
        Health::Reconnecting => "reconnecting",
        Health::Degraded => "degraded",
        Health::Draining => "draining",
        Health::Stopped => "stopped",
        _ => "unknown",
    }
}

fn label(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}
