//! Lease renewal, and how a receiver's in-flight messages go back to the queue.

use std::{thread, time::Instant};

use super::*;

#[tokio::test]
async fn closing_a_receiver_requeues_its_messages_and_counts_no_attempt() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send(&*sender, "a1 1 a2").await;
    let in_flight = receive(&*receiver).await;
    assert!(in_flight.iter().all(|delivery| !delivery.redelivered));
    receiver.close().await.unwrap();
    let untouched = "SELECT count(*) FROM messages WHERE owner IS NULL AND crashes + attempts = 0";
    assert_eq!(folder.value::<i64>(untouched), 3);
    assert_eq!(
        error_kinds(receiver.settle(&[done(&in_flight[0])]).await),
        [Some(ErrorKind::Stale)]
    );

    let again = receive(&*folder.receiver("#q").await).await;
    assert_eq!(ids(&again), "a1 1 a2");
    assert!(again.iter().all(|delivery| delivery.redelivered));
}

#[tokio::test]
async fn dropping_a_receiver_requeues_its_messages_before_the_lease_expires() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("?lease=24h#q").await;
    send(&*sender, "a1 a2").await;
    receive(&*receiver).await;
    drop((sender, receiver));
    assert_eq!(ids(&receive(&*folder.receiver("#q").await).await), "a1 a2");
}

#[tokio::test]
async fn a_lease_is_renewed_while_the_runtime_is_blocked() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("?lease=1s#q").await;
    send(&*sender, "1").await;
    let in_flight = receive(&*receiver).await;
    let renewed = || folder.value::<i64>("SELECT renewed FROM owners");
    let (first, began) = (renewed(), Instant::now());
    while renewed() <= first + 1000 {
        assert!(began.elapsed() < TEST_TIMEOUT);
        thread::sleep(Duration::from_millis(20));
    }
    settle(&*receiver, [done(&in_flight[0])]).await;
}

#[tokio::test]
async fn a_receiver_that_lost_its_lease_settles_nothing_and_ends() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send(&*sender, "1 2 3 4").await;
    let in_flight = receive(&*receiver).await;
    // This is what another process does when it finds that the lease has expired.
    folder.db().execute("DELETE FROM owners", []).unwrap();
    assert_eq!(receiver.recalled().await.unwrap_err().kind(), ErrorKind::Connection);

    let next_receiver = folder.receiver("#q").await;
    let again = receive(&*next_receiver).await;
    let late = [
        done(&in_flight[0]),
        release(&in_flight[1]),
        retry(&in_flight[2], NO_DELAY),
        dead_letter(&in_flight[3]),
    ];
    assert_eq!(error_kinds(receiver.settle(&late).await), [Some(ErrorKind::Stale); 4]);
    let error = receiver.receive(Room::new(1, 1)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Connection);
    assert_eq!(ids(&again), "1 2 3 4");
    settle(&*next_receiver, again.iter().map(done)).await;
}

#[tokio::test]
async fn an_idle_receiver_writes_nothing() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("?lease=1s#q").await;
    send(&*sender, "1").await;
    sender.send(message("2"), HOUR).await.unwrap();
    drain(&*receiver, 1).await;

    let db = folder.db();
    let version = || db.query_row("PRAGMA data_version", [], |row| row.get::<_, i64>(0)).unwrap();
    let before = version();
    let two_renewals = Duration::from_millis(600);
    assert!(tokio::time::timeout(two_renewals, receiver.receive(Room::new(1, 1))).await.is_err());
    assert_eq!(version(), before);
}

#[tokio::test]
async fn receivers_on_one_file_share_the_work_and_keep_each_key_in_order() {
    let folder = Folder::new();
    let sender = folder.sender("#q").await;
    let sent: Vec<_> = (0..300).map(|n| format!("{}{n}", ["a", "b", "c", "d"][n % 4])).collect();
    let handled = std::cell::RefCell::new(Vec::new());
    let work = async || {
        let receiver = folder.receiver("#q").await;
        loop {
            let batch = receive_within(&*receiver, Room::new(5, 1 << 20)).await;
            for delivery in &batch {
                handled.borrow_mut().push(delivery.message.id().unwrap().to_owned());
                settle(&*receiver, [done(delivery)]).await;
            }
        }
    };
    tokio::select! {
        _ = futures_util::future::join_all([work(), work(), work()]) => {}
        () = async {
            send(&*sender, &sent.join(" ")).await;
            wait_until(|| handled.borrow().len() >= sent.len()).await;
        } => {}
    }
    let by_key = |mut ids: Vec<String>| {
        ids.sort_by_key(|id| id.chars().next());
        ids
    };
    assert_eq!(by_key(handled.take()), by_key(sent));
}
