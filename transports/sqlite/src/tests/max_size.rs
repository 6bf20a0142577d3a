//! A file that has reached its `max-size`. The test of real write failures is in `processes`.

use std::fs;

use futures_util::future::join_all;

use super::*;

const WITH_MAX_SIZE: &str = "?max-size=500000#q";

/// Sends messages until one is refused, and returns the ids of those that were accepted.
pub(super) async fn fill(sender: &dyn Sender, bytes: usize) -> Vec<String> {
    let mut accepted = Vec::new();
    for round in 0.. {
        let ids: Vec<_> = (0..16).map(|n| format!("a{}", round * 16 + n)).collect();
        let sends =
            ids.iter().map(|id| sender.send(message(id).with_body(vec![0; bytes]), NO_DELAY));
        for (result, id) in join_all(sends).await.into_iter().zip(ids) {
            match result {
                Ok(()) => accepted.push(id),
                Err(error) => assert!(
                    error.kind() == ErrorKind::Refused && error.to_string().contains("is full"),
                    "{error:?}"
                ),
            }
        }
        if accepted.len() < (round + 1) * 16 {
            break;
        }
    }
    assert!(!accepted.is_empty());
    accepted
}

#[tokio::test]
async fn a_full_file_refuses_sends_drains_and_takes_them_again_without_growing() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver(WITH_MAX_SIZE).await;
    for bytes in [0, 3000, 0, 3000] {
        let accepted = fill(&*sender, bytes).await;
        assert_eq!(ids(&drain(&*receiver, accepted.len()).await), accepted.join(" "));
        assert_eq!(folder.value::<i64>("SELECT count(*) FROM messages"), 0);
    }
    folder.db().execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    assert!(fs::metadata(folder.path()).unwrap().len() < 625_000);
}

#[tokio::test]
async fn a_full_file_still_takes_retries_and_dead_letters_beside_refused_sends() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver(WITH_MAX_SIZE).await;
    fill(&*sender, 3000).await;
    let large = || sender.send(message("1").with_body(vec![0; 100_000]), NO_DELAY);
    let (first, in_flight) = tokio::join!(large(), receive(&*receiver));
    let batch = [retry(&in_flight[0], HOUR), dead_letter(&in_flight[1])];
    let (second, ()) = tokio::join!(large(), settle(&*receiver, batch));
    assert_eq!(error_kinds([first, second]), [Some(ErrorKind::Refused); 2]);
}

#[tokio::test]
async fn a_message_that_could_never_fit_is_too_large() {
    let folder = Folder::new();
    let sender = folder.sender(WITH_MAX_SIZE).await;
    let error = sender.send(message("1").with_body(vec![0; 500_000]), NO_DELAY).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge);
}
