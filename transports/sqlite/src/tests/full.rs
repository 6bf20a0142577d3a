//! A file at its `max-size`. `processes` has a disk that really fails.

use std::fs;

use futures_util::future::join_all;

use super::*;

const CAPPED: &str = "?max-size=500000#q";

/// Sends until one is refused, and returns the ids of the others.
pub(super) async fn fill(sender: &dyn Sender, bytes: usize) -> Vec<String> {
    let mut accepted = Vec::new();
    for round in 0.. {
        let ids: Vec<_> = (0..16).map(|n| format!("a{}", round * 16 + n)).collect();
        let sends = ids.iter().map(|id| sender.send(message(id).with_body(vec![0; bytes]), NOW));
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
    let (sender, receiver) = folder.both(CAPPED).await;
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
    let (sender, receiver) = folder.both(CAPPED).await;
    fill(&*sender, 3000).await;
    let large = || sender.send(message("1").with_body(vec![0; 100_000]), NOW);
    let (first, lent) = tokio::join!(large(), receive(&*receiver));
    let batch = [retry(&lent[0], HOUR), dead_letter(&lent[1])];
    let (second, ()) = tokio::join!(large(), settle(&*receiver, batch));
    assert_eq!(kinds([first, second]), [Some(ErrorKind::Refused); 2]);
}

#[tokio::test]
async fn a_message_that_could_never_fit_is_too_large() {
    let folder = Folder::new();
    let sender = folder.sender(CAPPED).await;
    let error = sender.send(message("1").with_body(vec![0; 500_000]), NOW).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge);
}
