//! Several processes on one file, and what happens to one of them.
//!
//! A test here runs itself again as a child, and finds out which it is from [`role`].

use std::{
    env,
    io::{self, BufRead, BufReader, Lines},
    process::{self, ChildStdout, Command, Stdio},
    thread,
};

use futures_util::future::join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::*;

const ADDRESS: &str = "WIRECALL_SQLITE_TEST_ADDRESS";
/// Sets what a child says apart from the test harness's own output.
const SAYS: &str = "child says: ";

/// In a child, the address that it is to work on.
fn role() -> Option<Address> {
    env::var(ADDRESS).ok().map(|address| address.parse().unwrap())
}

fn say(text: &str) {
    println!("{SAYS}{text}");
}

/// Blocks until the parent lets go of the child's input, as it does at the latest by dying.
fn wait_for_parent() {
    io::stdin().lines().next();
}

struct Child {
    process: process::Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Child {
    fn spawn(address: &Address) -> Self {
        // The harness names a test's thread after the test. The shell is there to ignore the
        // signal that would otherwise turn a write past the file size limit into a kill.
        let mut process = Command::new("sh")
            .args(["-c", r#"trap '' XFSZ; exec "$@""#, "sh"])
            .arg(env::current_exe().unwrap())
            .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
            .env(ADDRESS, address.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let output = BufReader::new(process.stdout.take().unwrap()).lines();
        Self { process, output }
    }

    fn hear(&mut self) -> Option<String> {
        self.output.find_map(|line| Some(line.unwrap().split_once(SAYS)?.1.to_owned()))
    }

    fn let_go(&mut self) {
        self.process.stdin = None;
    }

    fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}

#[tokio::test]
async fn a_kill_in_mid_send_loses_nothing_that_was_accepted() {
    if let Some(address) = role() {
        let sender = &Sqlite.sender(&address).await.unwrap();
        let lanes = (0..32).map(async |lane| {
            for n in 0.. {
                let id = format!("{}-{lane}-{n}", process::id());
                let body = id.repeat(100);
                sender.send(message(&id).with_body(body), NOW).await.unwrap();
                say(&id);
            }
        });
        join_all(lanes).await;
        return;
    }

    let folder = Folder::new();
    let mut accepted = Vec::new();
    for count in [1, 100, 333, 1000] {
        let mut child = Child::spawn(&folder.address("#q"));
        accepted.extend((0..count).map(|_| child.hear().unwrap()));
        child.kill();
        accepted.extend(std::iter::from_fn(|| child.hear()));
    }
    let receiver = folder.receiver("#q").await;
    assert_eq!(folder.value::<String>("PRAGMA integrity_check"), "ok");
    let stored = drain(&*receiver, folder.value::<u32>("SELECT count(*) FROM messages") as usize);
    let mut missing: std::collections::HashSet<_> = accepted.into_iter().collect();
    for delivery in stored.await {
        let id = delivery.message.id().unwrap();
        assert_eq!(delivery.message.body(), &id.repeat(100));
        missing.remove(id);
    }
    assert!(missing.is_empty(), "{missing:?}");
}

#[tokio::test]
async fn a_killed_workers_messages_return_in_order_and_uncharged() {
    if let Some(address) = role() {
        let receiver = Sqlite.receiver(&address, Intent::default()).await.unwrap();
        say(&ids(&receive(&*receiver).await));
        return wait_for_parent();
    }

    let folder = Folder::new();
    let (sender, receiver) = folder.both("#q").await;
    send(&*sender, "a1 1 a2").await;
    let mut child = Child::spawn(&folder.address("?lease=1s#q"));
    assert_eq!(child.hear().unwrap(), "a1 1 a2");
    child.kill();
    send(&*sender, "a3").await;

    let again = receive(&*receiver).await;
    assert_eq!(ids(&again), "a1 1 a2 a3");
    let marks: Vec<_> = again.iter().map(|it| (it.redelivered, it.attempts)).collect();
    assert_eq!(marks, [(true, 0), (true, 0), (true, 0), (false, 0)]);
    assert_eq!(folder.value::<i64>("SELECT count(*) FROM messages WHERE crashes = 1"), 3);
}

#[tokio::test]
async fn many_processes_may_create_one_file_at_once() {
    if let Some(address) = role() {
        say("ready");
        wait_for_parent();
        send(&*Sqlite.sender(&address).await.unwrap(), "1").await;
        return say("sent");
    }

    for _ in 0..5 {
        let folder = Folder::new();
        let mut children: Vec<_> = (0..6).map(|_| Child::spawn(&folder.address("#q"))).collect();
        children.iter_mut().for_each(|child| assert_eq!(child.hear().unwrap(), "ready"));
        children.iter_mut().for_each(Child::let_go);
        // These come from other processes, so only polling can find them.
        assert_eq!(drain(&*folder.receiver("#q").await, children.len()).await.len(), 6);
        children.iter_mut().for_each(|child| assert_eq!(child.hear().unwrap(), "sent"));
    }
}

#[tokio::test]
async fn a_disk_that_fails_loses_nothing_and_all_resumes_when_it_has_space() {
    if let Some(address) = role() {
        let sender = Sqlite.sender(&address).await.unwrap();
        let receiver = Sqlite.receiver(&address, Intent::default()).await.unwrap();
        let before = getrlimit(Resource::Fsize);
        setrlimit(Resource::Fsize, Rlimit { current: Some(1 << 20), ..before }).unwrap();
        let accepted = full::fill(&*sender, 10_000).await;

        setrlimit(Resource::Fsize, before).unwrap();
        send(&*sender, "a0").await;
        let got = drain(&*receiver, accepted.len() + 1).await;
        assert_eq!(ids(&got), accepted.join(" ") + " a0");
        return say("drained");
    }

    let folder = Folder::new();
    assert_eq!(Child::spawn(&folder.address("#q")).hear().unwrap(), "drained");
    assert_eq!(folder.value::<String>("PRAGMA integrity_check"), "ok");
}
