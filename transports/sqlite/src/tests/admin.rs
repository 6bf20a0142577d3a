//! Scans and removals by the operator's tools, and a queue's identity.

use wirecall_core::transport::Search;

use super::*;

#[tokio::test]
async fn a_removal_skips_a_new_message_that_reuses_the_row_id() {
    let folder = Folder::new();
    let sender = folder.sender("#q").await;
    sender.send(Message::new("old").with_id("old"), NO_DELAY).await.unwrap();
    let admin = Sqlite.admin(&folder.address("#q")).await.unwrap();
    let mut search = Search::default();
    search.removes = true;

    let (mut slow, mut quick) =
        (admin.scan(search.clone()).await.unwrap(), admin.scan(search.clone()).await.unwrap());
    let [seen_by_slow, seen_by_quick] =
        [slow.next(9).await.unwrap(), quick.next(9).await.unwrap()].map(|found| found[0].receipt);
    quick.remove(&[seen_by_quick]).await.unwrap();
    sender.send(Message::new("new").with_id("new"), NO_DELAY).await.unwrap();
    slow.remove(&[seen_by_slow]).await.unwrap();

    let left = admin.scan(search).await.unwrap().next(9).await.unwrap();
    assert_eq!((left[0].receipt, left[0].message.id()), (seen_by_slow, Some("new")));
}

#[test]
fn a_queue_has_one_identity_however_it_is_spelt() {
    let folder = Folder::new();
    let indirect = format!("net.sqlite:{}/./q.db?lease=5s#q", folder.0.path().display());
    let [direct, indirect, other] =
        [folder.address("#q"), indirect.parse().unwrap(), folder.address("#r")]
            .map(|address| Sqlite.identity(&address).unwrap());
    assert!(direct == indirect && direct != other);
}

#[tokio::test]
async fn opening_an_admin_creates_no_file() {
    let folder = Folder::new();
    let error = Sqlite.admin(&folder.address("#q")).await.err().unwrap();
    assert_eq!((error.kind(), folder.path().exists()), (ErrorKind::NotFound, false));
}
