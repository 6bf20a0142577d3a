//! A case's results as Markdown.

use harness::Task;

use crate::{
    case::with_commas,
    results::{Results, Spread},
    target::{Baseline, Metric, Target},
};

pub fn tables(results: &Results) -> String {
    let metrics: &[_] = match results.case.entries[0].job.task {
        Task::Latency { .. } => &[Metric::P50, Metric::P99, Metric::Cpu],
        Task::ScaleOut => &[Metric::Rate],
        Task::Send { .. } | Task::Drain | Task::Park { .. } => {
            &[Metric::Rate, Metric::Cpu, Metric::Memory]
        }
    };
    let mut lines = vec![format!("### {}\n", results.case.title)];
    lines.push(row("", metrics.iter().map(|metric| metric.name().into())));
    lines.push(format!("|{}", "---|".repeat(metrics.len() + 1)));
    for (entry, measurements) in results.measured() {
        let cell = |&metric| format_spread(Spread::of(measurements, metric), three_digits);
        lines.push(row(&entry.label, metrics.iter().map(cell)));
    }
    lines.push(String::new());
    for (entry, row) in results.case.entries.iter().zip(&results.rows) {
        lines.extend(row.as_ref().err().map(|why| format!("- {}: {why}.", entry.label)));
    }
    lines.extend(results.case.targets.iter().filter_map(|&target| verdict(results, target)));
    lines.join("\n").trim_end().to_owned() + "\n"
}

fn row(label: &str, cells: impl Iterator<Item = String>) -> String {
    format!("| {label} | {} |", cells.collect::<Vec<_>>().join(" | "))
}

fn verdict(results: &Results, target: Target) -> Option<String> {
    let (other, value) = results.evaluate(target)?;
    let metric = match target.metric {
        Metric::Rate => "rate",
        Metric::Cpu => "CPU",
        Metric::Memory => "memory",
        Metric::P50 => "p50",
        Metric::P99 => "p99",
    };
    let sign = if target.is_difference() { '−' } else { '÷' };
    let other = other.map(|other| format!(" {sign} {}", other.label)).unwrap_or_default();
    let is_partial =
        matches!(target.baseline, Baseline::BestPeer) && results.rows.iter().any(Result::is_err);
    let caveat = if is_partial { ", among the peers that ran" } else { "" };
    Some(format!(
        "- {}{other}, {metric}: {}; target {} {}: {}{caveat}",
        target.label,
        format_spread(value, |value| format!("{value:.2}")),
        if target.metric.more_is_better() { '≥' } else { '≤' },
        target.bound,
        if target.is_met_by(value.median) { "met" } else { "**missed**" },
    ))
}

fn format_spread(Spread { low, median, high }: Spread, show: fn(f64) -> String) -> String {
    format!("{} ({} to {})", show(median), show(low), show(high))
}

/// Rounds to three significant digits, which is more precision than the measurements have.
pub fn three_digits(value: f64) -> String {
    let digits = value.max(1.0).log10().floor() as i32 + 1;
    if digits < 3 {
        return format!("{value:.*}", (3 - digits) as usize);
    }
    let unit = 10f64.powi(digits - 3);
    with_commas(((value / unit).round() * unit) as u64)
}

#[cfg(test)]
mod tests {
    #[test]
    fn figures_keep_three_digits() {
        let shown = [0.456, 2.9, 17.25, 401.4, 33_449.0, 1_234_567.0].map(super::three_digits);
        assert_eq!(shown, ["0.46", "2.90", "17.2", "401", "33,400", "1,230,000"]);
    }
}
