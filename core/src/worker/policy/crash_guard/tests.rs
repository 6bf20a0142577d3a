use super::*;

const FIRST: Receipt = Receipt(0);

/// A guard with a suspect of each count, whose receipts and ids are their indexes.
fn guard(lock: &IsolationLock, counts: &[u32]) -> CrashGuard {
    let mut guard = CrashGuard::new(3, lock.clone());
    for (index, &count) in (0..).zip(counts) {
        received(&mut guard, index, count);
    }
    guard
}

fn received(guard: &mut CrashGuard, index: u64, count: u32) {
    guard.received(Receipt(index), &Arc::new(Message::default().with_id(index.to_string())), count);
}

/// Prepares the first, and carries out the write. Returns each receipt and count in it.
fn write(guard: &mut CrashGuard) -> Vec<(u64, u32)> {
    guard.prepare(Some(FIRST), true, Instant::now());
    let marks = guard.next_marks().unwrap_or_default();
    guard.marked();
    marks.iter().map(|mark| (mark.receipt.0, mark.crashes)).collect()
}

#[test]
fn after_one_death_the_suspects_share_a_write_and_run_together() {
    let mut guard = guard(&IsolationLock::default(), &[1, 0, 2, 1]);
    assert_eq!(guard.next_start(|| Some(FIRST)), NextStart::Nothing);
    assert_eq!(write(&mut guard), [(0, 2), (3, 2)]);
    assert_eq!(guard.next_start(|| Some(Receipt(3))), NextStart::First);
    guard.clear_suspect(FIRST, SuspectResult::Handled);
    guard.clear_suspect(Receipt(3), SuspectResult::NotRun);
    assert_eq!(write(&mut guard), [(3, 1)]);
}

#[test]
fn an_isolated_run_lasts_until_its_count_is_lowered() {
    let mut guard = guard(&IsolationLock::default(), &[4, 2]);
    guard.prepare(Some(FIRST), false, Instant::now());
    assert!(guard.next_marks().is_none(), "it must wait for those that run");
    assert_eq!(write(&mut guard), [(0, 5)]);
    assert_eq!(guard.next_start(|| None), NextStart::Only(FIRST));
    assert_eq!((guard.start(FIRST), guard.next_start(|| None)), (None, NextStart::Nothing));

    guard.clear_suspect(FIRST, SuspectResult::Handled);
    assert!(guard.is_lowering() && guard.next_start(|| None) == NextStart::Nothing);
    assert_eq!(write(&mut guard), [(0, 0)]);
    assert_eq!(guard.next_start(|| None), NextStart::First);
}

#[test]
fn one_write_ends_an_isolated_run_and_begins_the_next() {
    let (mut guard, second) = (guard(&IsolationLock::default(), &[2, 2]), Receipt(1));
    write(&mut guard);
    guard.start(FIRST);
    guard.clear_suspect(FIRST, SuspectResult::Handled);
    guard.prepare(Some(second), true, Instant::now());
    let marks = guard.next_marks().unwrap().into_iter();
    assert_eq!(Vec::from_iter(marks.map(|it| (it.receipt, it.crashes))), [(FIRST, 0), (second, 3)]);
    assert_eq!(guard.next_start(|| Some(second)), NextStart::Nothing);
    guard.marked();
    assert_eq!(guard.next_start(|| None), NextStart::Only(second));
}

#[test]
fn the_third_death_in_isolation_reaches_the_limit() {
    let mut guard = guard(&IsolationLock::default(), &[5]);
    assert_eq!((guard.next_start(|| Some(FIRST)), guard.start(FIRST)), (NextStart::First, Some(3)));
}

#[test]
fn a_count_over_the_limit_stays_until_the_dead_letter_is_stored() {
    let mut guard = guard(&IsolationLock::default(), &[5]);
    guard.clear_suspect(FIRST, SuspectResult::Failed);
    assert_eq!(write(&mut guard), []);
    guard.reset_count(FIRST, &Arc::default());
    assert_eq!(write(&mut guard), [(0, 0)]);
}

#[test]
fn a_paused_endpoint_gives_up_the_isolation_lock() {
    let lock = IsolationLock::default();
    let (mut paused, mut other) = (guard(&lock, &[2]), guard(&lock, &[2]));
    write(&mut paused);
    paused.cancel_isolation();
    // While it is paused no slot is free, so it has no first job to prepare.
    paused.prepare(None, true, Instant::now());
    assert_eq!(paused.next_marks().unwrap().iter().map(|it| it.crashes).collect::<Vec<_>>(), [2]);
    paused.marked();
    assert_eq!(write(&mut other), [(0, 3)]);
}

#[test]
fn one_endpoint_of_a_host_at_a_time_runs_a_suspect_alone() {
    let lock = IsolationLock::default();
    let (mut one, mut other) = (guard(&lock, &[2]), guard(&lock, &[2]));
    assert_eq!((write(&mut one), write(&mut other)), (vec![(0, 3)], vec![]));
    assert!(other.next_due().is_some());
    drop(one);
    assert_eq!(write(&mut other), [(0, 3)]);
}

#[test]
fn a_lost_connection_is_no_death() {
    let mut guard = guard(&IsolationLock::default(), &[4]);
    write(&mut guard);
    guard.disconnected();
    received(&mut guard, 0, 5);
    guard.disconnected();
    received(&mut guard, 0, 5);
    assert_eq!(write(&mut guard), [(0, 5)]);
}
