//! Several processes on one file, one of which is killed or runs out of disk space.
//!
//! Each test runs itself again in a child process. [`child_address`] tells the test whether it is
//! the parent or the child.

use std::{
    env,
    io::{self, BufRead, BufReader, Lines},
    process::{self, ChildStdout, Command, Stdio},
    thread,
};

use futures_util::future::join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::*;

const ADDRESS_VARIABLE: &str = "WIRECALL_SQLITE_TEST_ADDRESS";
/// Marks a child's lines for its parent, to tell them from the test harness's own output.
const OUTPUT_PREFIX: &str = "child says: ";

/// The address that a child process works on, or `None` in the parent.
fn child_address() -> Option<Address> {
    env::var(ADDRESS_VARIABLE).ok().map(|address| address.parse().unwrap())
}

fn write_to_parent(text: &str) {
    println!("{OUTPUT_PREFIX}{text}");
}

/// Blocks until the parent closes the child's standard input, which happens at the latest when the
/// parent dies.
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
            .env(ADDRESS_VARIABLE, address.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let output = BufReader::new(process.stdout.take().unwrap()).lines();
        Self { process, output }
    }

    fn read_line(&mut self) -> Option<String> {
        self.output.find_map(|line| Some(line.unwrap().split_once(OUTPUT_PREFIX)?.1.to_owned()))
    }

    fn close_stdin(&mut self) {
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
    if let Some(address) = child_address() {
        let sender = &Sqlite.sender(&address).await.unwrap();
        let tasks = (0..32).map(async |task| {
            for n in 0.. {
                let id = format!("{}-{task}-{n}", process::id());
                let body = id.repeat(100);
                sender.send(message(&id).with_body(body), NO_DELAY).await.unwrap();
                write_to_parent(&id);
            }
        });
        join_all(tasks).await;
        return;
    }

    let folder = Folder::new();
    let mut accepted = Vec::new();
    for count in [1, 100, 333, 1000] {
        let mut child = Child::spawn(&folder.address("#q"));
        accepted.extend((0..count).map(|_| child.read_line().unwrap()));
        child.kill();
        accepted.extend(std::iter::from_fn(|| child.read_line()));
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
async fn a_killed_workers_messages_are_requeued_in_order_and_count_no_attempt() {
    if let Some(address) = child_address() {
        let receiver = Sqlite.receiver(&address, Intent::default()).await.unwrap();
        write_to_parent(&ids(&receive(&*receiver).await));
        return wait_for_parent();
    }

    let folder = Folder::new();
    let (sender, receiver) = folder.sender_and_receiver("#q").await;
    send(&*sender, "a1 1 a2").await;
    let mut child = Child::spawn(&folder.address("?lease=1s#q"));
    assert_eq!(child.read_line().unwrap(), "a1 1 a2");
    child.kill();
    send(&*sender, "a3").await;

    let again = receive(&*receiver).await;
    assert_eq!(ids(&again), "a1 1 a2 a3");
    let states: Vec<_> = again.iter().map(|it| (it.redelivered, it.attempts)).collect();
    assert_eq!(states, [(true, 0), (true, 0), (true, 0), (false, 0)]);
    assert_eq!(folder.value::<i64>("SELECT count(*) FROM messages WHERE crashes = 1"), 3);
}

#[tokio::test]
async fn many_processes_may_create_one_file_at_once() {
    if let Some(address) = child_address() {
        write_to_parent("ready");
        wait_for_parent();
        send(&*Sqlite.sender(&address).await.unwrap(), "1").await;
        return write_to_parent("sent");
    }

    for _ in 0..5 {
        let folder = Folder::new();
        let mut children: Vec<_> = (0..6).map(|_| Child::spawn(&folder.address("#q"))).collect();
        children.iter_mut().for_each(|child| assert_eq!(child.read_line().unwrap(), "ready"));
        children.iter_mut().for_each(Child::close_stdin);
        // These come from other processes, so only polling can find them.
        assert_eq!(drain(&*folder.receiver("#q").await, children.len()).await.len(), 6);
        children.iter_mut().for_each(|child| assert_eq!(child.read_line().unwrap(), "sent"));
    }
}

#[tokio::test]
async fn a_disk_that_fails_loses_nothing_and_all_resumes_when_it_has_space() {
    if let Some(address) = child_address() {
        let sender = Sqlite.sender(&address).await.unwrap();
        let receiver = Sqlite.receiver(&address, Intent::default()).await.unwrap();
        let before = getrlimit(Resource::Fsize);
        setrlimit(Resource::Fsize, Rlimit { current: Some(1 << 20), ..before }).unwrap();
        let accepted = max_size::fill(&*sender, 10_000).await;

        setrlimit(Resource::Fsize, before).unwrap();
        send(&*sender, "a0").await;
        let got = drain(&*receiver, accepted.len() + 1).await;
        assert_eq!(ids(&got), accepted.join(" ") + " a0");
        return write_to_parent("drained");
    }

    let folder = Folder::new();
    assert_eq!(Child::spawn(&folder.address("#q")).read_line().unwrap(), "drained");
    assert_eq!(folder.value::<String>("PRAGMA integrity_check"), "ok");
}
