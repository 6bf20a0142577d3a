//! Which messages are delivered, and in what order.

use futures_util::{FutureExt, future::join_all};
use wirecall_core::{DeadLetter, Reason};

use super::*;

#[tokio::test]
async fn any_bytes_and_any_text_come_back_exactly() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q'; DROP TABLE queues; --%00é").await;
    let sent = [
        Message::new("").with_id("007"),
        Message::new((0..=255).cycle().take(100_000).collect::<Vec<u8>>())
            .with_id("a\0b")
            .with_op("\u{feff}'\"\n")
            .with_content_type("1e3")
            .with_key(b"\xff\0")
            .with_header("z\0", b"\0\xfe")
            .with_header("", "")
            .with_header("a", "🦀"),
    ];
    for message in &sent {
        sender.send(message.clone(), NO_DELAY).await.unwrap();
    }
    let got = receive(&*receiver).await;
    assert_eq!(got.len(), sent.len());
    for (got, sent) in got.iter().map(|delivery| &delivery.message).zip(&sent) {
        assert_eq!(format!("{got:?}"), format!("{sent:?}"));
        assert_eq!(got.body(), sent.body());
        assert!(got.headers().eq(sent.headers()));
    }
}

#[tokio::test]
async fn sends_are_stored_in_the_order_of_their_first_polls() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    let sent: Vec<_> = (0..3000).map(|n| n.to_string()).collect();
    let mut calls: Vec<_> = sent.iter().map(|id| sender.send(message(id), NO_DELAY)).collect();
    calls.retain_mut(|call| call.now_or_never().map(Result::unwrap).is_none());
    assert!(join_all(calls.into_iter().rev()).await.iter().all(Result::is_ok));
    assert_eq!(ids(&drain(&*receiver, sent.len()).await), sent.join(" "));
}

#[tokio::test]
async fn a_send_waits_for_a_locked_file_and_is_skipped_if_cancelled_meanwhile() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    let other = folder.db();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    let cancelled =
        tokio::time::timeout(Duration::from_millis(20), sender.send(message("1"), NO_DELAY));
    assert!(cancelled.await.is_err());
    let mut waiting = sender.send(message("2"), NO_DELAY);
    assert!((&mut waiting).now_or_never().is_none());
    other.execute_batch("COMMIT").unwrap();
    waiting.await.unwrap();
    assert_eq!(ids(&receive(&*receiver).await), "2");
}

#[tokio::test]
async fn a_send_that_sqlite_rejects_fails_alone() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    let other = folder.db();
    let failing_trigger = "CREATE TRIGGER trap AFTER INSERT ON contents WHEN new.message_id = '3'
                BEGIN SELECT raise(ROLLBACK, 'no'); END";
    other.execute_batch(failing_trigger).unwrap();
    // With the file locked, the sends pile up into one group.
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    let mut calls =
        Box::pin(join_all(["1", "2", "3", "4"].map(|id| sender.send(message(id), NO_DELAY))));
    assert!((&mut calls).now_or_never().is_none());
    other.execute_batch("COMMIT").unwrap();
    assert_eq!(error_kinds(calls.await), [None, None, Some(ErrorKind::Other), None]);
    assert_eq!(ids(&receive(&*receiver).await), "1 2 4");
}

#[tokio::test]
async fn a_waiting_receiver_gets_what_is_sent_to_its_queue_and_no_other() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    let elsewhere = folder.sender("#Q").await;
    let (got, ()) = tokio::join!(receive(&*receiver), async {
        send(&*elsewhere, "a1").await;
        send(&*sender, "a2").await;
    });
    assert_eq!(ids(&got), "a2");
}

#[tokio::test]
async fn a_key_is_delivered_in_one_batch_and_no_more_until_all_of_it_is_settled() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send(&*sender, "a1 a2 a3").await;
    let batch = receive(&*receiver).await;
    assert_eq!(ids(&batch), "a1 a2 a3");

    settle(&*receiver, [dead_letter(&batch[2]), done(&batch[1])]).await;
    send(&*sender, "a4 1").await;
    assert_eq!(ids(&receive(&*receiver).await), "1");
    settle(&*receiver, [done(&batch[0])]).await;
    assert_eq!(ids(&receive(&*receiver).await), "a4");
}

#[tokio::test]
async fn a_retry_holds_back_its_own_key_only_in_whatever_order_it_is_settled() {
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let folder = Folder::new();
        let (sender, receiver) = folder.sender_and_receiver("#q").await;
        send(&*sender, "a1 a2 a3").await;
        let batch = receive(&*receiver).await;
        let settlements = [done(&batch[0]), retry(&batch[1], HOUR), release(&batch[2])];
        for index in order {
            settle(&*receiver, [settlements[index].clone()]).await;
            send(&*sender, "b1").await;
            assert_eq!(ids(&drain(&*receiver, 1).await), "b1");
        }
    }
}

#[tokio::test]
async fn a_retry_comes_back_when_due_with_its_count_and_ahead_of_its_key() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send(&*sender, "a1 a2").await;
    let batch = receive(&*receiver).await;
    settle(&*receiver, [release(&batch[1]), retry(&batch[0], Duration::from_millis(30))]).await;
    let again = receive(&*receiver).await;
    assert_eq!((&*ids(&again), again[0].attempts, again[1].attempts), ("a1 a2", 1, 0));
}

#[tokio::test]
async fn a_delayed_message_holds_back_nothing_and_joins_its_key_when_due() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    sender.send(message("a1"), HOUR).await.unwrap();
    sender.send(message("a2"), 2 * HOUR).await.unwrap();
    send(&*sender, "a3").await;
    folder.db().execute("UPDATE messages SET due = 1 WHERE id = 1", []).unwrap();
    send(&*sender, "a4").await;
    assert_eq!(ids(&receive(&*receiver).await), "a3 a1 a4");
}

#[tokio::test]
async fn a_held_message_stays_in_flight_and_its_attempts_and_wait_outlive_the_receiver() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send(&*sender, "a1 b1 c1").await;
    let got = receive(&*receiver).await;
    let hold = |n: usize, wait| Settlement::hold(got[n].receipt, 3, wait);
    settle(&*receiver, [hold(0, HOUR), hold(1, NO_DELAY), hold(2, HOUR), done(&got[2])]).await;
    receiver.close().await.unwrap();
    let again = receive(&*folder.receiver("#q").await).await;
    assert_eq!((&*ids(&again), again[0].attempts), ("b1", 3));
}

#[tokio::test]
async fn a_batch_takes_the_head_of_each_key_first_and_then_many_followers_of_a_hot_key() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    let hot: Vec<_> = (0..50).map(|n| format!("a{n}")).collect();
    send(&*sender, &hot.join(" ")).await;
    send(&*sender, "b0 b1 c0").await;
    for (messages, expected) in
        [(3, "a0 b0 c0"), (7, "a0 a1 b0 b1 c0"), (23, "a0 a1 a2 a3 a4 a5 a6 a7 a8 a9 b0 b1 c0")]
    {
        let got = receive_within(&*receiver, Room::new(messages, 1 << 20)).await;
        assert_eq!(ids(&got), expected);
        settle(&*receiver, got.iter().map(release)).await;
    }
}

#[tokio::test]
async fn a_batch_fits_the_bytes_of_the_room_but_is_never_empty() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    for id in ["1", "2", "a1", "a2", "a3"] {
        sender.send(message(id).with_body(vec![0; 1000]), NO_DELAY).await.unwrap();
    }
    assert_eq!(ids(&receive_within(&*receiver, Room::new(9, 2500)).await), "1 2");
    assert_eq!(ids(&receive_within(&*receiver, Room::new(9, 1)).await), "a1");
}

#[tokio::test]
async fn a_dead_letter_moves_to_an_ordinary_queue_with_a_fresh_count() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send(&*sender, "a1").await;
    settle(&*receiver, [retry(&receive(&*receiver).await[0], NO_DELAY)]).await;
    let failed = receive(&*receiver).await;
    let settled_before = Settlement::dead_letter(None, message("a2").into());
    settle(&*receiver, [dead_letter(&failed[0]), settled_before]).await;
    assert_eq!(
        error_kinds(receiver.settle(&[dead_letter(&failed[0])]).await),
        [Some(ErrorKind::Stale)]
    );

    let dead = drain(&*folder.receiver("#q.dlq").await, 2).await;
    assert_eq!((&*ids(&dead), dead[0].attempts), ("a1 a2", 0));
    let rows = "SELECT (SELECT count(*) FROM messages) + (SELECT count(*) FROM contents)";
    assert_eq!(folder.value::<i64>(rows), 0);
}

#[tokio::test]
async fn an_old_receipt_never_settles_the_message_that_reuses_its_row() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send(&*sender, "1").await;
    let old = drain(&*receiver, 1).await;
    send(&*sender, "2").await;
    let new = receive(&*receiver).await;
    assert_eq!(folder.value::<i64>("SELECT id FROM messages"), 1);
    let results = receiver.settle(&[done(&old[0]), done(&new[0])]).await;
    assert_eq!(error_kinds(results), [Some(ErrorKind::Stale), None]);
}

#[tokio::test]
async fn a_damaged_row_is_dead_lettered_and_its_key_goes_on() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send(&*sender, "a1 a2 a3 a4 a5 a6").await;
    let damage = "DELETE FROM messages WHERE id = 1;
                  UPDATE contents SET headers = x'ffffffff00' WHERE id = 2;
                  UPDATE contents SET op = CAST(x'ff' AS TEXT) WHERE id = 3;
                  DELETE FROM contents WHERE id = 4;
                  UPDATE messages SET attempts = -1, size = -1, redelivered = 9 WHERE id = 5";
    folder.db().execute_batch(damage).unwrap();
    assert_eq!(ids(&receive(&*receiver).await), "a5 a6");

    let dead = receive(&*folder.receiver("#q.dlq").await).await;
    let letters = dead.iter().map(|dead| DeadLetter::parse((*dead.message).clone()).unwrap());
    let found: Vec<_> = letters.map(|it| (it.reason(), it.message().body().clone())).collect();
    assert_eq!(found, ["a2", "a3", ""].map(|body| (Reason::Undecodable, body.into())));
}
