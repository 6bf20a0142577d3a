//! Runs [`Keys`] through orders of events that the [simulation](super::simulation) does not reach.

use std::collections::HashSet;

use wirecall_core::{
    Error, ErrorKind, Message,
    transport::{Progress, Receipt},
};

use super::{
    Keys, Limits, Offer,
    group::{Group, window_limit},
    key::{Origin, Slot, Stage, Usage},
    key_of,
    passes::Survey,
};
use crate::{
    receiver::{
        parking::table::{
            Table,
            record::{Command, Entry, Head, Item, Record},
        },
        retry::journal::Fingerprint,
    },
    topology::parking::GROUPS,
};

const NOW: u64 = 1_000_000;
const LATER: u64 = 2 * NOW;
const LIMIT: Usage = Usage { messages: 8, bytes: 1000 };

fn new_keys() -> Keys {
    Keys::new(Limits { held: LIMIT, window: LIMIT, drains: false }, 1)
}

/// A delivery from the first group, whose body has `size` bytes.
fn parked(key: &'static str, receipt: u64, size: usize) -> Slot {
    Slot {
        receipt: Receipt(receipt),
        arrival: receipt,
        message: Message::new(vec![b' '; size]).with_key(key).into(),
        progress: Progress::default(),
        crashes: 0,
        origin: Origin::Group(0),
        stage: Stage::Withheld,
    }
}

/// The entry of a key whose `first` message has failed five times.
fn entry(first: &Slot, group: Option<usize>, waiting: u64, due: u64) -> Item {
    let (progress, fingerprint) = (Progress::new(5, due), Fingerprint::of(&first.message));
    let head = Head { token: 7, progress, fingerprint, id: None, error: None, is_skipped: false };
    Item::Put(key_of(first), Entry { group, waiting, head: Some(head) })
}

/// A table that a worker wrote long ago.
fn table(items: Vec<Item>) -> Table {
    let mut table = Table::default();
    table.apply(0, &Record { writer: 2, items, ..Record::default() });
    table
}

/// Takes over a first group that has one message of each key, with its due time.
fn owner_of(heads: [(&Slot, u64); 2]) -> Keys {
    let (mut keys, mut surveys) = (new_keys(), [Survey::default(); GROUPS]);
    surveys[0].ready = [2, 0];
    let entries = heads.map(|(slot, due)| entry(slot, Some(0), 1, due));
    keys.take_over(surveys, &table(entries.into()), NOW);
    step(&mut keys);
    keys
}

fn step(keys: &mut Keys) -> Vec<Offer> {
    keys.step(std::iter::empty(), NOW)
}

fn fetch(keys: &mut Keys, slots: &[&Slot]) -> Vec<Offer> {
    keys.start_fetch(0, NOW).expect("the group is not read");
    keys.end_fetch(0, slots.iter().map(|&slot| (slot.clone(), 0)).collect(), NOW);
    step(keys)
}

#[test]
fn a_key_that_fills_the_window_makes_way_for_the_acks_of_another() {
    let (small, large) = (parked("a", 1, 1), parked("b", 2, LIMIT.bytes));
    let mut keys = owner_of([(&small, 0), (&large, LATER)]);
    assert_eq!(fetch(&mut keys, &[&small, &large]).len(), 2);
    keys.acked(small.receipt);
    keys.arrive(Slot { origin: Origin::Main, ..parked("a", 3, 1) });
    assert!(step(&mut keys).is_empty() && keys.start_fetch(0, NOW).is_none());
    assert_eq!(keys.longest_delay(NOW + 5), 5);

    keys.check_turns(NOW);
    step(&mut keys);
    assert_eq!(keys.take_recalls(), [large.receipt]);
    keys.released(large.receipt);
    step(&mut keys);
    let transfers = keys.start_transfers(NOW);
    keys.transferred(&transfers, &HashSet::from([large.receipt]), NOW);
    assert_eq!(fetch(&mut keys, &[])[0].slot.receipt, Receipt(3));
}

#[test]
fn a_failed_rotation_leaves_the_attempts_of_other_keys_alone() {
    let (waiting, due) = (parked("a", 1, 1), parked("b", 2, 1));
    let mut keys = owner_of([(&waiting, LATER), (&due, 0)]);
    assert!(fetch(&mut keys, &[&waiting]).is_empty());
    let transfers = keys.start_transfers(NOW);
    assert_eq!(transfers.len(), 1);
    keys.transferred(&transfers, &HashSet::new(), NOW);
    assert_eq!(fetch(&mut keys, &[&due])[0].slot.progress.attempts, 5);
}

#[test]
fn a_key_is_not_parked_until_the_table_has_its_entry() {
    let mut keys = owner_of([(&parked("a", 1, 1), LATER), (&parked("b", 2, 1), LATER)]);
    let progress = Progress::new(1, LATER);
    let new = Slot { origin: Origin::Main, progress, ..parked("new", 3, LIMIT.bytes) };
    keys.arrive(new.clone());
    keys.arrive(Slot { origin: Origin::Main, ..parked("a", 4, 1) });
    step(&mut keys);
    keys.look_up(&Table::default());
    keys.park(true, NOW);
    step(&mut keys);

    let transfers = keys.start_transfers(NOW);
    let allowed = |listed| {
        let allowed = transfers.iter().filter(|it| it.check_entry(&listed).is_ok());
        Vec::from_iter(allowed.map(|it| it.slot.receipt.0))
    };
    assert_eq!(allowed(Ok(())), [4, 3]);
    assert_eq!(allowed(Err(Error::new(ErrorKind::Refused, "on purpose"))), [4]);
    keys.transferred(&transfers, &HashSet::from([Receipt(4)]), NOW);
    assert_eq!((step(&mut keys)[0].slot.receipt, keys.parked()), (new.receipt, 3));
}

#[test]
fn a_stored_command_outlasts_a_sweep_while_its_message_waits() {
    let progress = Progress::new(5, LATER);
    let head = Slot { origin: Origin::Main, progress, ..parked("a", 1, 1) };
    let skip = Item::Command(key_of(&head), Command { skips: true, token: 7, progress });
    let (mut keys, table) = (new_keys(), table(vec![entry(&head, None, 1, LATER), skip]));
    let assert_entry_stays = |keys: &mut Keys| {
        keys.sweep(&table, false, true, NOW);
        assert_eq!(keys.take_changes(), []);
    };
    keys.arrive(head);
    assert_entry_stays(&mut keys);
    keys.admit_arrivals();
    assert_entry_stays(&mut keys);
    step(&mut keys);
    assert_entry_stays(&mut keys);
    keys.look_up(&table);
    assert!(step(&mut keys)[0].skip.is_some());
}

#[test]
fn a_group_borrows_up_to_half_of_the_windows_of_the_others() {
    let mut groups: [Group; GROUPS] = Default::default();
    assert_eq!(window_limit(&groups, 0, LIMIT), Usage { messages: 20, ..LIMIT });
    groups[0].window.used.messages = 20;
    assert_eq!(window_limit(&groups, 1, LIMIT), Usage { messages: 4, ..LIMIT });
}

#[test]
fn a_key_that_fails_again_is_not_rotated_for_the_sake_of_its_own_acks() {
    let (first, second) = (parked("a", 1, 1), parked("a", 2, LIMIT.bytes));
    let (mut keys, mut surveys) = (new_keys(), [Survey::default(); GROUPS]);
    surveys[0].ready = [1000, 0];
    keys.take_over(surveys, &table(vec![entry(&first, Some(0), 1000, 0)]), NOW);
    step(&mut keys);
    fetch(&mut keys, &[&first, &second]);
    keys.acked(first.receipt);
    step(&mut keys);

    assert!(keys.start_fetch(0, NOW).is_none());
    assert_eq!(keys.groups[0].full_since, None);
}
