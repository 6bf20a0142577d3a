//! The rates of the cases that have peers, as an SVG of bars.

use std::fmt::Write;

use harness::Task;

use crate::{
    markdown::three_digits,
    results::{Results, Spread},
    subject::Subject,
    target::Metric,
};

const COLUMNS: usize = 3;
const PANEL_WIDTH: usize = 320;
const PANEL_HEIGHT: usize = 150;
const LABEL_WIDTH: f64 = 84.0;
const LONGEST_BAR: f64 = 160.0;
const ROW_HEIGHT: usize = 21;

pub fn draw(all: &[Results]) -> String {
    let is_drawn = |results: &&Results| {
        matches!(results.case.entries[0].job.task, Task::Drain | Task::Send { .. })
            && results.case.entries.iter().any(|entry| entry.subject.is_peer())
    };
    let panels: Vec<_> = all.iter().filter(is_drawn).collect();
    let (width, height) =
        (COLUMNS * PANEL_WIDTH, panels.len().div_ceil(COLUMNS) * PANEL_HEIGHT + 40);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         font-family='sans-serif' font-size='12' fill='#222'>\n\
         <rect width='{width}' height='{height}' fill='#fff'/>\n\
         <text x='12' y='22'>Messages a second. A bar is the median, and its line runs from the \
         slowest round to the fastest.</text>\n"
    );
    for (index, results) in panels.into_iter().enumerate() {
        let (x, y) = (index % COLUMNS * PANEL_WIDTH + 12, index / COLUMNS * PANEL_HEIGHT + 52);
        _ = write!(svg, "<g transform='translate({x} {y})'>\n{}</g>\n", panel(results));
    }
    svg + "</svg>\n"
}

fn panel(results: &Results) -> String {
    let rows =
        results.measured().filter(|(entry, _)| entry.label.starts_with(entry.subject.name()));
    let mut rows: Vec<_> = rows
        .map(|(entry, measurements)| (entry.subject, Spread::of(measurements, Metric::Rate)))
        .collect();
    rows.dedup_by_key(|(subject, _)| *subject);
    let scale = LONGEST_BAR / rows.iter().map(|(_, rate)| rate.high).fold(1.0, f64::max);

    let mut svg = format!("<text font-weight='bold'>{}</text>\n", results.case.name);
    for (index, (subject, rate)) in rows.into_iter().enumerate() {
        let colour = match subject {
            Subject::Wirecall => "#d9480f",
            Subject::Bare => "#868e96",
            _ => "#74a9d8",
        };
        let [low, high] = [rate.low, rate.high].map(|value| LABEL_WIDTH + value * scale);
        let (top, length) = (10 + index * ROW_HEIGHT, rate.median * scale);
        let (middle, base) = (top + 8, top + 12);
        _ = writeln!(
            svg,
            "<text y='{base}'>{}</text>\
             <rect x='{LABEL_WIDTH}' y='{top}' width='{length:.1}' height='16' fill='{colour}'/>\
             <path d='M{low:.1} {middle}H{high:.1}' stroke='#222'/>\
             <text x='{:.1}' y='{base}'>{}</text>",
            subject.name(),
            high + 5.0,
            three_digits(rate.median),
        );
    }
    svg
}
