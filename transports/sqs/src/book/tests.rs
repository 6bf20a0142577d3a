use aws_sdk_sqs::types::{Message, MessageSystemAttributeName as Name};

use super::*;
use crate::limits::MAX_VISIBILITY;

const LEASE: Duration = Duration::from_secs(40);
const ALL: usize = usize::MAX;

fn book(fifo: bool) -> Book {
    Book::new(
        Terms { fifo, at_most_once: false, attempts: 5, guards: true, visibility: LEASE },
        Arc::default(),
    )
}

/// Each message is its id, whose first letter is its group, and its receive count.
fn admit(book: &mut Book, messages: &[(&str, u32)], now: Instant) {
    let incoming = messages.iter().map(|&(id, receives)| {
        let raw = Message::builder().message_id(id).receipt_handle(id).body("body");
        let raw = raw.attributes(Name::ApproximateReceiveCount, receives.to_string());
        Incoming::new(raw.attributes(Name::MessageGroupId, &id[..1]).build(), book.terms.fifo)
    });
    let incoming = incoming.flatten().collect();
    book.admit(incoming, now, now);
}

fn deliver(book: &mut Book, messages: usize, now: Instant) -> Vec<String> {
    let deliveries = book.deliver(Room::new(messages, ALL), now);
    deliveries.iter().map(|it| format!("{}:{}", it.message.id().unwrap(), it.attempts)).collect()
}

#[test]
fn a_group_is_delivered_whole_and_only_its_first_message_is_charged() {
    let (mut book, now) = (book(true), Instant::now());
    admit(&mut book, &[("a1", 3), ("b1", 1), ("a2", 3)], now);
    assert_eq!(deliver(&mut book, 1, now), ["a1:2", "a2:0"]);
    assert_eq!(deliver(&mut book, 1, now), ["b1:0"]);
}

#[test]
fn a_lease_is_renewed_at_half_its_length_with_those_that_soon_would_be() {
    let (mut book, start) = (book(false), Instant::now());
    for (id, after) in [("a", Duration::ZERO), ("b", LEASE / 4), ("c", LEASE / 3)] {
        admit(&mut book, &[(id, 1)], start + after);
    }
    assert_eq!(book.renewals(ALL, start + LEASE / 3), []);
    let handles = book.renewals(ALL, start + LEASE / 2).into_iter().map(|(_, change)| change);
    assert!(handles.eq([("a".to_owned(), LEASE), ("b".to_owned(), LEASE)]));
    assert_eq!(book.renewals(ALL, start + LEASE / 2), [], "those are under way");
}

#[test]
fn a_lapsed_lease_takes_its_group_along_and_comes_back_uncharged() {
    let (mut book, start) = (book(true), Instant::now());
    admit(&mut book, &[("a1", 1), ("a2", 1), ("b1", 1)], start);
    assert_eq!(deliver(&mut book, 1, start).len(), 2);
    book.lease(Receipt(2)).unwrap().expires += LEASE;

    assert_eq!(deliver(&mut book, ALL, start + LEASE), [""; 0]);
    assert_eq!(book.take_recalls().len(), 3);
    admit(&mut book, &[("a1", 2), ("b1", 2)], start + LEASE);
    assert_eq!(deliver(&mut book, ALL, start + LEASE), ["a1:0", "b1:0"]);
}

#[test]
fn no_lease_passes_twelve_hours_and_it_is_recalled_while_it_still_holds() {
    let (mut book, start) = (book(false), Instant::now());
    admit(&mut book, &[("a", 1)], start);
    let (mut now, mut recalled_in_time) = (start, false);
    while book.take_lapses() == 0 {
        recalled_in_time |= !book.take_recalls().is_empty();
        if recalled_in_time {
            book.take_undelivered();
        }
        for (receipt, (_, time)) in book.renewals(ALL, now) {
            let lease = book.lease(receipt).unwrap();
            (lease.expires, lease.flags.renewals) = (now + time, 0);
            assert!(lease.expires < start + MAX_VISIBILITY);
        }
        now += LEASE / 4;
        book.sweep(now);
    }
    assert!(recalled_in_time && now - start > MAX_VISIBILITY * 99 / 100);
}

#[test]
fn visibility_serves_only_a_retry_that_it_counts_and_can_time() {
    let (mut book, now) = (book(false), Instant::now());
    admit(&mut book, &[("a", 2)], now);
    let lease = book.lease(Receipt(1)).unwrap();
    for (attempts, wait, serves) in
        [(2, LEASE, true), (1, LEASE, false), (2, MAX_VISIBILITY, false)]
    {
        lease.standing = Standing { attempts, due: now + wait };
        assert_eq!(lease.can_be_hidden(now), serves);
    }
}
