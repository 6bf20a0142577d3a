//! `move`.

use crate::{
    process::until,
    sandbox::{Sandbox, ids, numbered, numbers},
};

const MOVE: &str = "move Q net.sqlite:to.db#jobs";

#[test]
fn a_move_keeps_the_order_and_says_what_stayed_behind() {
    let sandbox = Sandbox::new();
    sandbox.send(numbered(2500));
    sandbox.bury(numbered(2));
    sandbox.run("send Q later --delay 1h").succeeds();

    let ended = sandbox.run(MOVE).succeeds();
    assert_eq!(ended.stdout, "moved 2500 messages\n");
    assert_eq!(ended.stderr, "note: stayed behind: 1 delayed, 2 dead\n");
    assert!(ids(&sandbox.take_from("to.db#jobs")) == numbers(2500));
    assert!(sandbox.take().is_empty());
}

#[test]
fn a_following_move_takes_new_messages_and_ends_well_at_a_signal() {
    let sandbox = Sandbox::new();
    sandbox.send([]);
    sandbox.send_to("to.db#jobs", []);
    let mover = sandbox.start(&format!("{MOVE} --follow"));
    for (count, message) in (1..).zip(numbered(2)) {
        sandbox.send([message]);
        until("it is moved", || sandbox.stats("to.db#jobs").ready == Some(count));
    }
    assert_eq!(mover.stop().stdout, "moved 2 messages\n");
    assert!(sandbox.take().is_empty());
}

#[test]
fn a_move_to_nowhere_or_to_itself_takes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.send(numbered(3));
    sandbox.run("move Q Q").fails(2, "to itself");
    sandbox.run("move Q net.sqlite:to.db?provision=false#jobs").fails(1, "does not exist");
    assert_eq!(ids(&sandbox.take()), numbers(3));
}
