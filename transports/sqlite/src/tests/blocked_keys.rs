//! Blocked keys and slow keys: what the tools see, and what other keys get meanwhile.

use futures_util::future::try_join_all;
use wirecall_core::{
    Bytes,
    transport::{KeyCommand, KeyOutcome},
};

use super::*;

const BUFFER_BYTES: usize = 32 << 20;

fn retry_with_error(delivery: &Delivery, text: &str) -> Settlement {
    let mut settlement = retry(delivery, HOUR);
    if let Settlement::Retry { error, .. } = &mut settlement {
        *error = Some(text.into());
    }
    settlement
}

async fn send_many(sender: &dyn Sender, ids: impl Iterator<Item = String>, size: usize) {
    let body = Bytes::from(vec![0; size]);
    let sends = ids.map(|id| sender.send(message(&id).with_body(body.clone()), NO_DELAY));
    try_join_all(sends).await.unwrap();
}

/// Fails the first message of `keys` keys, and releases their other messages, as a worker does.
async fn block(receiver: &dyn Receiver, keys: usize) {
    let mut blocked = 0;
    while blocked < keys {
        let batch = receive_within(receiver, Room::new(1000, BUFFER_BYTES)).await;
        let is_first = |it: &Delivery| it.message.id().unwrap().ends_with("k0");
        blocked += batch.iter().filter(|it| is_first(it)).count();
        let end = |it| if is_first(it) { retry_with_error(it, "no") } else { release(it) };
        settle(receiver, batch.iter().map(end)).await;
    }
}

fn assert_in_key_order(deliveries: &[Delivery]) {
    let mut next = std::collections::HashMap::new();
    for message in deliveries.iter().map(|delivery| &delivery.message) {
        let (key, number) = (message.key().unwrap(), next.entry(message.key()).or_insert(0));
        assert_eq!(message.id().unwrap(), format!("{key}{number}"));
        *number += 1;
    }
}

/// Blocks `keys` keys of `each` messages. Then it frees them with a command, or takes them as a
/// move does.
async fn check_backlog(keys: usize, each: usize, size: usize, moves: bool) {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    let all = (0..each).flat_map(|n| (0..keys).map(move |key| format!("{key}k{n}")));
    send_many(&*sender, all, size).await;
    block(&*receiver, keys).await;
    send(&*sender, "good1").await;
    assert_eq!(ids(&drain(&*receiver, 1).await), "good1");

    let admin = Sqlite.admin(&folder.address("#q")).await.unwrap();
    let (stats, blocked) = (admin.stats().await.unwrap(), admin.blocked_keys().await.unwrap());
    assert_eq!([stats.blocked_keys, stats.parked], [keys, keys * each].map(|n| Some(n as u64)));
    let expected = (Some(each as u64), 1, Some("no"));
    assert!(blocked.iter().all(|it| (it.waiting, it.attempts, it.error.as_deref()) == expected));

    let mut intent = Intent::default();
    intent.moves = moves;
    if !moves {
        let names: Vec<_> = blocked.into_iter().map(|blocked| blocked.key).collect();
        let outcomes = admin.command_keys(KeyCommand::Retry, &names).await.unwrap();
        assert_eq!(outcomes, vec![KeyOutcome::Applied; keys]);
    }
    let receiver = Sqlite.receiver(&folder.address("#q"), intent).await.unwrap();
    assert_in_key_order(&drain(&*receiver, keys * each).await);
    assert_eq!(folder.value::<i64>("SELECT count(*) FROM faults"), 0);
}

#[tokio::test]
async fn blocked_keys_hold_back_only_themselves_and_drain_or_move_in_order() {
    for moves in [false, true] {
        check_backlog(1, 5000, 0, moves).await;
        check_backlog(1500, 2, 0, moves).await;
    }
}

mod slow {
    use super::*;

    #[tokio::test]
    async fn a_deep_backlog_large_bodies_and_many_keys_drain_in_order() {
        check_backlog(1, 50_000, 0, false).await;
        check_backlog(1, 200, 500_000, false).await;
        check_backlog(10_000, 3, 0, false).await;
    }
}

#[tokio::test]
async fn slow_keys_leave_half_of_the_buffer_to_first_messages() {
    const BUFFER: usize = 1 << 20;
    let folder = Folder::new();
    let mut intent = Intent::default();
    intent.buffer_bytes = BUFFER;
    let receiver = Sqlite.receiver(&folder.address("#q"), intent).await.unwrap();
    let (sender, mut held) = (folder.sender("#q").await, 0);
    for key in 0..12 {
        send_many(&*sender, (0..40).map(|n| format!("{key}k{n}")), BUFFER / 32).await;
        let batch = receive_within(&*receiver, Room::new(1000, BUFFER - held)).await;
        held += batch.iter().map(|delivery| delivery.message.body().len()).sum::<usize>();
        assert!(held < BUFFER, "{key} slow keys have filled the buffer");
    }
}

#[tokio::test]
async fn skipping_more_than_a_transaction_takes_dead_letters_each_message_once() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send_many(&*sender, (0..20).map(|key| format!("{key}k0")), 500_000).await;
    block(&*receiver, 20).await;
    let keys: Vec<_> = (0..20).map(|key| Bytes::from(format!("{key}k"))).collect();

    let strict = Sqlite.admin(&folder.address("?provision=false#q")).await.unwrap();
    let refusal = strict.command_keys(KeyCommand::Skip, &keys).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::NotFound);
    let admin = Sqlite.admin(&folder.address("#q")).await.unwrap();
    for outcome in [KeyOutcome::Applied, KeyOutcome::NotBlocked] {
        assert_eq!(admin.command_keys(KeyCommand::Skip, &keys).await.unwrap(), [outcome; 20]);
    }
    assert_in_key_order(&drain(&*folder.receiver("#q.dlq").await, 20).await);
}

#[tokio::test]
async fn the_table_of_errors_is_an_optional_part_of_version_1() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    let admin = Sqlite.admin(&folder.address("#q")).await.unwrap();
    let error = async || admin.blocked_keys().await.unwrap().remove(0).error;
    let fail_again = async |settlement: fn(&Delivery) -> Settlement| {
        admin.command_keys(KeyCommand::Retry, &["a".into()]).await.unwrap();
        settle(&*receiver, receive(&*receiver).await.iter().map(settlement)).await;
    };
    send(&*sender, "a1").await;

    // A retry with no error runs the same statement as a worker that does not know the table.
    fail_again(|delivery| retry(delivery, HOUR)).await;
    assert_eq!(error().await, None);
    assert!(!folder.db().table_exists(None, "faults").unwrap());

    fail_again(|delivery| retry_with_error(delivery, "no\0stock")).await;
    assert_eq!(error().await.unwrap(), "no\0stock");
    let row = folder.db().query_row("SELECT * FROM faults", [], |row| row.try_into());
    assert_eq!(row, Ok((1, 2, "no\0stock".to_owned())));
    assert_eq!(folder.value::<i64>("PRAGMA user_version"), 1);

    fail_again(|delivery| retry(delivery, HOUR)).await;
    assert_eq!(error().await, None);
    folder.db().execute("DELETE FROM messages", []).unwrap();
    assert_eq!(folder.value::<i64>("SELECT count(*) FROM faults"), 0);
}

#[tokio::test]
async fn listing_and_counting_need_no_write_lock() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send(&*sender, "k0 k1").await;
    block(&*receiver, 1).await;
    let writer = folder.db();
    writer.execute_batch("BEGIN IMMEDIATE").unwrap();
    let admin = Sqlite.admin(&folder.address("#q")).await.unwrap();
    assert_eq!(admin.stats().await.unwrap().parked, Some(2));
    assert_eq!(admin.blocked_keys().await.unwrap().len(), 1);
}
