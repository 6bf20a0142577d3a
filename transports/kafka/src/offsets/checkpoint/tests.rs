//! The commit metadata's formats never change, and read back.

use proptest::prelude::*;

use super::*;

#[test]
fn the_format_is_stored_data_and_never_changes() {
    let retry_state = Progress::new(2, 1_800_000_000_000);
    let unfinished = [(300, retry_state), (301, Progress::default()), (900, Progress::default())];
    let checkpoint = Checkpoint { unfinished: unfinished.into(), ..Checkpoint::at(1000) };
    assert_eq!(checkpoint.encode(), "wirecall/1:rAK8BYCg8cKxNAECAAKuCQ");
    assert_eq!(Checkpoint::decode(300, "wirecall/1:rAK8BYCg8cKxNAECAAKuCQ").unwrap(), checkpoint);
}

#[test]
fn the_format_with_removed_ranges_never_changes() {
    let mut checkpoint = Checkpoint::at(3);
    [5..7, 207..208].into_iter().for_each(|range| checkpoint.remove(range));
    assert_eq!(checkpoint.encode(), "wirecall/2:AwAAAgICyAEB");
    assert_eq!(Checkpoint::decode(3, "wirecall/2:AwAAAgICyAEB").unwrap(), checkpoint);
}

#[test]
fn the_format_with_crash_guard_state_never_changes() {
    let unfinished = [7, 9].map(|at| (at, Progress::default())).into();
    let mut checkpoint = Checkpoint { unfinished, ..Checkpoint::at(10) };
    checkpoint.crash_guard.is_owned = true;
    checkpoint.crash_guard.mark(9, 4);
    assert_eq!(checkpoint.encode(), "wirecall/3:BwMAAAMDAgQABA");
    assert_eq!(Checkpoint::decode(7, "wirecall/3:BwMAAAMDAgQABA").unwrap(), checkpoint);
}

#[test]
fn the_format_with_parked_keys_never_changes() {
    let (unfinished, pointer) = ([(9, Progress::default())], TablePointer { id: 5, pieces: 2 });
    let checkpoint = Checkpoint {
        unfinished: unfinished.into(),
        parked: Some((pointer, 7)),
        ..Checkpoint::at(10)
    };
    assert_eq!(checkpoint.encode(), "wirecall/4:BwMAAAAABQIE");
    assert_eq!(Checkpoint::decode(7, "wirecall/4:BwMAAAAABQIE").unwrap(), checkpoint);
}

#[test]
fn a_full_list_fits_beside_the_most_removed_ranges() {
    let start = i64::MAX / 2;
    let retry_state = (start..).take(LIST_BYTES).map(|at| (at, Progress::new(9, 1 << 60)));
    let mut checkpoint =
        Checkpoint { unfinished: retry_state.collect(), ..Checkpoint::at(start + start / 2) };
    for at in (checkpoint.next_offset + 1..).step_by(2).take(REMOVED_BYTES / 2) {
        checkpoint.remove(at..at + 1);
    }
    (start + 1990..start + 2000).for_each(|at| checkpoint.crash_guard.mark(at, u32::MAX));
    checkpoint.parked = Some((TablePointer { id: u64::MAX, pieces: u32::MAX }, start / 2));
    assert_eq!(checkpoint.spare_bytes(), Some(0));
    assert!(checkpoint.encode().len() <= 4096);
}

#[test]
fn metadata_of_another_program_or_another_offset_is_ignored() {
    let ours =
        Checkpoint { unfinished: [(5, Progress::default())].into(), ..Checkpoint::at(9) }.encode();
    for metadata in ["", "consumer-7", "wirecall/1:!", &ours] {
        assert_eq!(Checkpoint::decode(2, metadata).unwrap(), Checkpoint::at(2));
    }
}

#[test]
fn a_newer_format_is_refused() {
    for metadata in ["wirecall/5:AA", "wirecall/5"] {
        let error = Checkpoint::decode(2, metadata).unwrap_err();
        assert!(error.to_string().contains("version 5,"), "{error}");
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_metadata_panics_or_moves_the_offset(
        offset in 0..200i64,
        version in 1..=4,
        rest in prop::collection::vec(prop_oneof![0..9u8, any::<u8>()], 0..40),
    ) {
        let bytes = [offset.cast_unsigned().encode_var_vec(), rest].concat();
        let metadata = format!("wirecall/{version}:{}", BASE64_STANDARD_NO_PAD.encode(bytes));
        prop_assert_eq!(Checkpoint::decode(offset, &metadata).unwrap().offset(), offset);
    }

    #[test]
    fn retry_states_and_crash_counts_read_back(
        listed in prop::collection::btree_map(
            0..5000i64,
            (prop::option::of((1..99u32, 0..1u64 << 41)), prop::option::of(0..9u32)),
            0..40,
        ),
        is_owned: bool,
    ) {
        let mut checkpoint = Checkpoint::at(5000);
        checkpoint.crash_guard.is_owned = is_owned;
        for (at, (retry_state, crashes)) in listed {
            let retry_state = retry_state.map(|(attempts, due)| Progress::new(attempts, due));
            checkpoint.unfinished.insert(at, retry_state.unwrap_or_default());
            crashes.into_iter().for_each(|count| checkpoint.crash_guard.mark(at, count));
        }
        let decoded = Checkpoint::decode(checkpoint.offset(), &checkpoint.encode()).unwrap();
        prop_assert_eq!(decoded, checkpoint);
    }

    #[test]
    fn a_removal_finishes_its_records_and_no_others(
        listed in prop::collection::btree_set(0..40i64, 0..20),
        ranges in prop::collection::vec((0..150i64, 0..12i64), 0..30),
        (from, to) in (0..200i64, 0..200i64),
    ) {
        let unfinished = listed.iter().map(|&at| (at, Progress::default())).collect();
        let mut checkpoint = Checkpoint { unfinished, ..Checkpoint::at(40) };
        let mut left: Vec<_> = listed.into_iter().chain(40..=200).collect();
        for (start, length) in ranges {
            checkpoint.remove(start..start + length);
            left.retain(|at| !(start..start + length).contains(at));
        }
        let decoded = Checkpoint::decode(left[0], &checkpoint.encode()).unwrap();
        prop_assert_eq!(&decoded, &checkpoint);
        left.retain(|&at| at >= from);
        prop_assert_eq!(decoded.next_unfinished(from), left[0]);
        prop_assert_eq!(decoded.count_unfinished(from..to), left.partition_point(|&at| at < to) as u64);
    }
}
