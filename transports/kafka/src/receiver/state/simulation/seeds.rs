//! Runs a simulation with each seed, and checks that the runs reach every situation.

use std::{
    collections::BTreeMap,
    env,
    panic::{AssertUnwindSafe, catch_unwind},
};

const DEFAULT_SEEDS: u64 = 500;
/// The default runs must reach each situation at least this many times.
const MIN_REACHED: u32 = 5;

/// How many times each situation was reached.
pub(super) type Reached = BTreeMap<&'static str, u32>;

pub(super) fn run_seeds(situations: &[&'static str], run: impl Fn(u64, &mut Reached)) {
    let variable = |name| env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let seeds = match variable("SIMULATION_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..variable("SIMULATION_SEEDS").unwrap_or(DEFAULT_SEEDS),
    };
    let mut reached: Reached = situations.iter().map(|&situation| (situation, 0)).collect();
    for seed in seeds.clone() {
        let result = catch_unwind(AssertUnwindSafe(|| run(seed, &mut reached)));
        assert!(result.is_ok(), "SIMULATION_SEED={seed} fails");
    }
    println!("{reached:#?}");
    if seeds.end - seeds.start >= DEFAULT_SEEDS {
        reached.retain(|_, count| *count < MIN_REACHED);
        assert!(reached.is_empty(), "the runs hardly reach these situations: {reached:#?}");
    }
}
