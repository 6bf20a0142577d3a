//! A case's results as Markdown.

use contest::Task;

use crate::{
    case::grouped,
    results::{Results, Spread},
    target::{Against, Figure, Target},
};

pub fn tables(results: &Results) -> String {
    let figures: &[_] = match results.case.entries[0].job.task {
        Task::Latency { .. } => &[Figure::P50, Figure::P99, Figure::Cpu],
        Task::Share => &[Figure::Rate],
        Task::Send { .. } | Task::Drain => &[Figure::Rate, Figure::Cpu, Figure::Memory],
    };
    let mut lines = vec![format!("### {}\n", results.case.title)];
    lines.push(row("", figures.iter().map(|figure| figure.name().into())));
    lines.push(format!("|{}", "---|".repeat(figures.len() + 1)));
    for (entry, scores) in results.scored() {
        let cell = |&figure| spread(Spread::of(scores, figure), significant);
        lines.push(row(&entry.label, figures.iter().map(cell)));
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
    let (other, value) = results.judge(target)?;
    let figure = match target.figure {
        Figure::Rate => "rate",
        Figure::Cpu => "CPU",
        Figure::Memory => "memory",
        Figure::P50 => "p50",
        Figure::P99 => "p99",
    };
    let sign = if target.is_difference() { '−' } else { '÷' };
    let other = other.map(|other| format!(" {sign} {}", other.label)).unwrap_or_default();
    let is_partial =
        matches!(target.against, Against::BestPeer) && results.rows.iter().any(Result::is_err);
    let caveat = if is_partial { ", among the peers that ran" } else { "" };
    Some(format!(
        "- {}{other}, {figure}: {}; target {} {}: {}{caveat}",
        target.label,
        spread(value, |value| format!("{value:.2}")),
        if target.figure.more_is_better() { '≥' } else { '≤' },
        target.bound,
        if target.is_met_by(value.median) { "met" } else { "**missed**" },
    ))
}

fn spread(Spread { low, median, high }: Spread, show: fn(f64) -> String) -> String {
    format!("{} ({} to {})", show(median), show(low), show(high))
}

/// To three digits, which is more than the noise leaves.
pub fn significant(value: f64) -> String {
    let digits = value.max(1.0).log10().floor() as i32 + 1;
    if digits < 3 {
        return format!("{value:.*}", (3 - digits) as usize);
    }
    let unit = 10f64.powi(digits - 3);
    grouped(((value / unit).round() * unit) as u64)
}

#[cfg(test)]
mod tests {
    #[test]
    fn figures_keep_three_digits() {
        let shown = [0.456, 2.9, 17.25, 401.4, 33_449.0, 1_234_567.0].map(super::significant);
        assert_eq!(shown, ["0.46", "2.90", "17.2", "401", "33,400", "1,230,000"]);
    }
}
