//! Tests of the lease table.

use aws_sdk_sqs::types::{Message, MessageSystemAttributeName as Name};
use wirecall_core::transport::{Receipt, Room};

use super::{table::LeaseTable, *};
use crate::{receiver::shared::ReceiverConfig, wire::Incoming};

const LEASE: Duration = Duration::from_secs(40);
const ALL: usize = usize::MAX;

fn new_table(fifo: bool) -> LeaseTable {
    LeaseTable::new(
        ReceiverConfig {
            fifo,
            at_most_once: false,
            attempts: 5,
            has_crash_guard: true,
            visibility: LEASE,
        },
        Arc::default(),
    )
}

/// Adds `messages`, each given as an id and a receive count. The id's first letter is the group.
fn receive(table: &mut LeaseTable, messages: &[(&str, u32)], now: Instant) {
    let incoming = messages.iter().map(|&(id, receives)| {
        let raw = Message::builder().message_id(id).receipt_handle(id).body("body");
        let raw = raw.attributes(Name::ApproximateReceiveCount, receives.to_string());
        Incoming::new(raw.attributes(Name::MessageGroupId, &id[..1]).build(), table.config.fifo)
    });
    let incoming = incoming.flatten().collect();
    table.insert(incoming, now, now);
}

fn deliver(table: &mut LeaseTable, messages: usize, now: Instant) -> Vec<String> {
    let deliveries = table.deliver(Room::new(messages, ALL), now);
    deliveries.iter().map(|it| format!("{}:{}", it.message.id().unwrap(), it.attempts)).collect()
}

#[test]
fn a_group_is_delivered_whole_and_only_its_first_message_is_charged() {
    let (mut table, now) = (new_table(true), Instant::now());
    receive(&mut table, &[("a1", 3), ("b1", 1), ("a2", 3)], now);
    assert_eq!(deliver(&mut table, 1, now), ["a1:2", "a2:0"]);
    assert_eq!(deliver(&mut table, 1, now), ["b1:0"]);
}

#[test]
fn a_lease_is_extended_at_half_its_length_with_those_that_soon_would_be() {
    let (mut table, start) = (new_table(false), Instant::now());
    for (id, after) in [("a", Duration::ZERO), ("b", LEASE / 4), ("c", LEASE / 3)] {
        receive(&mut table, &[(id, 1)], start + after);
    }
    assert_eq!(table.start_extensions(ALL, start + LEASE / 3), []);
    let handles =
        table.start_extensions(ALL, start + LEASE / 2).into_iter().map(|(_, change)| change);
    assert!(handles.eq([("a".to_owned(), LEASE), ("b".to_owned(), LEASE)]));
    assert_eq!(table.start_extensions(ALL, start + LEASE / 2), [], "those are under way");
}

#[test]
fn an_expired_lease_loses_its_whole_group_and_costs_no_attempt() {
    let (mut table, start) = (new_table(true), Instant::now());
    receive(&mut table, &[("a1", 1), ("a2", 1), ("b1", 1)], start);
    assert_eq!(deliver(&mut table, 1, start).len(), 2);
    table.get_mut(Receipt(2)).unwrap().expires += LEASE;

    assert_eq!(deliver(&mut table, ALL, start + LEASE), [""; 0]);
    assert_eq!(table.take_recalls().len(), 3);
    receive(&mut table, &[("a1", 2), ("b1", 2)], start + LEASE);
    assert_eq!(deliver(&mut table, ALL, start + LEASE), ["a1:0", "b1:0"]);
}

#[test]
fn no_lease_passes_twelve_hours_and_it_is_recalled_while_it_still_holds() {
    let (mut table, start) = (new_table(false), Instant::now());
    receive(&mut table, &[("a", 1)], start);
    let (mut now, mut recalled_in_time) = (start, false);
    while table.take_expired_count() == 0 {
        recalled_in_time |= !table.take_recalls().is_empty();
        if recalled_in_time {
            table.take_undelivered();
        }
        for (receipt, (_, time)) in table.start_extensions(ALL, now) {
            let lease = table.get_mut(receipt).unwrap();
            (lease.expires, lease.flags.extensions) = (now + time, 0);
            assert!(lease.expires < start + MAX_VISIBILITY);
        }
        now += LEASE / 4;
        table.recall_expired(now);
    }
    assert!(recalled_in_time && now - start > MAX_VISIBILITY * 99 / 100);
}

#[test]
fn a_retry_uses_visibility_only_if_its_count_and_its_wait_come_out_right() {
    let (mut table, now) = (new_table(false), Instant::now());
    receive(&mut table, &[("a", 2)], now);
    let lease = table.get_mut(Receipt(1)).unwrap();
    for (attempts, wait, serves) in
        [(2, LEASE, true), (1, LEASE, false), (2, MAX_VISIBILITY, false)]
    {
        lease.attempt_state = AttemptState { attempts, due: now + wait };
        assert_eq!(lease.can_retry_by_visibility(now), serves);
    }
}
