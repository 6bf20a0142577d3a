//! Creating the file, refusing a file that is unusable, and losing a file that is open.

use std::fs;

use wirecall_core::{Error, transport::Extent};

use super::*;

async fn open_error(address: &Address) -> Error {
    let error = Sqlite.sender(address).await.err().unwrap();
    let other = Sqlite.receiver(address, Intent::default()).await.err().unwrap();
    assert_eq!(error.to_string(), other.to_string());
    error
}

fn snapshot(folder: &Folder) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = fs::read_dir(&folder.0).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect();
    files.sort();
    files
}

async fn assert_refused_untouched(
    folder: &Folder,
    options_and_queue: &str,
    kind: ErrorKind,
    hint: &str,
) {
    let before = snapshot(folder);
    let error = open_error(&folder.address(options_and_queue)).await;
    assert!(error.kind() == kind && error.to_string().contains(hint), "{error:?}");
    assert!(snapshot(folder) == before);
}

/// Waits until the last connection has closed, which is when SQLite removes the WAL.
async fn until_closed(folder: &Folder) {
    wait_until(|| fs::read_dir(&folder.0).unwrap().count() == 1).await;
}

#[tokio::test]
async fn without_provisioning_neither_file_nor_queue_is_created() {
    let folder = Folder::new();
    let (options_and_queue, hint) = ("?provision=false#q", "run `wirecall provision`");
    assert_refused_untouched(&folder, options_and_queue, ErrorKind::NotFound, hint).await;
    fs::write(folder.path(), "").unwrap();
    assert_refused_untouched(&folder, options_and_queue, ErrorKind::NotFound, hint).await;

    let _other = folder.sender("#other").await;
    let error = open_error(&folder.address(options_and_queue)).await;
    assert!(error.kind() == ErrorKind::NotFound && error.to_string().contains(hint));
    assert!(Sqlite.provision(&folder.address(options_and_queue), Extent::Worker).await.is_err());
    assert_eq!(folder.value::<i64>("SELECT count(*) FROM queues"), 1);
}

#[tokio::test]
async fn a_message_stays_in_flight_until_its_dead_letter_queue_is_provisioned() {
    let folder = Folder::new();
    Sqlite.provision(&folder.address("#q"), Extent::Queue).await.unwrap();
    let (sender, receiver) = folder.sender_and_receiver("?provision=false#q").await;
    send(&*sender, "1 2").await;
    let in_flight = receive(&*receiver).await;
    let results = receiver.settle(&[dead_letter(&in_flight[0]), done(&in_flight[1])]).await;
    assert_eq!(error_kinds(results), [Some(ErrorKind::NotFound), None]);
    Sqlite.provision(&folder.address("#q"), Extent::Worker).await.unwrap();
    settle(&*receiver, [dead_letter(&in_flight[0])]).await;
}

#[tokio::test]
async fn a_missing_folder_is_named_and_not_created() {
    let folder = Folder::new();
    assert_refused_untouched(&folder, "/q.db#q", ErrorKind::NotFound, "q.db` does not exist").await;
}

#[tokio::test]
async fn a_file_that_is_no_database_is_left_untouched() {
    for text in ["\n", "hi\n", &"a shopping list\n".repeat(1000)] {
        let folder = Folder::new();
        fs::write(folder.path(), text).unwrap();
        assert_refused_untouched(&folder, "#q", ErrorKind::Address, "not a SQLite database").await;
    }
}

#[tokio::test]
async fn another_applications_database_is_left_untouched() {
    for sql in [
        "CREATE TABLE messages (text)",
        "PRAGMA journal_mode = WAL; CREATE TABLE t (x)",
        "PRAGMA application_id = 7",
    ] {
        let folder = Folder::new();
        folder.db().execute_batch(sql).unwrap();
        assert_refused_untouched(&folder, "#q", ErrorKind::Address, "another application").await;
    }
}

#[tokio::test]
async fn a_read_only_file_is_left_untouched() {
    let folder = Folder::new();
    folder.sender("#q").await;
    until_closed(&folder).await;
    let mut permissions = fs::metadata(folder.path()).unwrap().permissions();
    permissions.set_readonly(true);
    fs::set_permissions(folder.path(), permissions).unwrap();
    assert_refused_untouched(&folder, "#q", ErrorKind::Denied, "read-only").await;
}

#[tokio::test]
async fn a_newer_format_is_left_untouched_even_by_connections_that_were_already_open() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    let admin = Sqlite.admin(&folder.address("#q")).await.unwrap();
    folder.db().execute_batch("PRAGMA user_version = 2").unwrap();
    for error in [
        sender.send(message("1"), NO_DELAY).await.unwrap_err(),
        receiver.receive(Room::new(1, 1)).await.unwrap_err(),
        admin.stats().await.unwrap_err(),
    ] {
        assert!(error.kind() == ErrorKind::Unsupported && error.to_string().contains("version 2"));
    }
    assert_eq!(folder.value::<i64>("SELECT count(*) FROM messages"), 0);
    drop((sender, receiver, admin));
    until_closed(&folder).await;
    assert_refused_untouched(&folder, "#q", ErrorKind::Unsupported, "version 2").await;
}

#[test]
fn a_path_is_never_a_uri_or_a_memory_database() {
    let here = std::env::current_dir().unwrap().canonicalize().unwrap();
    for name in [":memory:", "file:q.db?mode=memory"] {
        assert_eq!(database::resolve_path(name.as_ref()).unwrap(), here.join(name));
    }
}

#[tokio::test]
async fn the_file_is_closed_with_its_last_user_and_keeps_its_messages() {
    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    drop(receiver);
    send(&*sender, "1").await;
    drop(sender);
    until_closed(&folder).await;
    assert_eq!(ids(&receive(&*folder.receiver("#q").await).await), "1");
}

#[cfg(unix)]
#[tokio::test]
async fn a_deleted_or_replaced_file_accepts_nothing_more() {
    let damages: [fn(&Folder); 3] = [
        |folder| fs::remove_file(folder.path()).unwrap(),
        |folder| fs::remove_file(folder.path().with_extension("db-wal")).unwrap(),
        |folder| {
            fs::write(folder.path().with_extension("new"), "").unwrap();
            fs::rename(folder.path().with_extension("new"), folder.path()).unwrap();
        },
    ];
    for damage in damages {
        let folder = Folder::new();
        let (sender, receiver) = folder.sender_and_receiver("#q").await;
        damage(&folder);
        let error = sender.send(message("1"), NO_DELAY).await.unwrap_err();
        assert!(error.to_string().contains("deleted or replaced") && sender.is_closed());
        assert_eq!(receiver.recalled().await.unwrap_err().kind(), ErrorKind::Connection);

        let (sender, receiver) = folder.sender_and_receiver("#q").await;
        send(&*sender, "2").await;
        assert_eq!(ids(&receive(&*receiver).await), "2");
    }
}

#[tokio::test]
async fn the_wal_shrinks_back_after_a_reader_made_it_grow() {
    let folder = Folder::new();
    let sender = folder.sender("#q").await;
    let wal_size = || fs::metadata(folder.path().with_extension("db-wal")).unwrap().len();
    let reader = folder.db();
    reader.execute_batch("BEGIN; SELECT count(*) FROM queues").unwrap();
    while wal_size() <= database::disk_space::MAX_WAL_SIZE {
        sender.send(message("1").with_body(vec![0; 1 << 20]), NO_DELAY).await.unwrap();
    }
    drop(reader);
    send(&*sender, "2 3 4").await;
    assert!(wal_size() <= database::disk_space::MAX_WAL_SIZE);
}
