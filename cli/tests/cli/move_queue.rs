//! `move`.

use crate::{
    fixture::{Fixture, ids, numbered, numbers},
    process::until,
};

const MOVE: &str = "move Q net.sqlite:to.db#jobs";

#[test]
fn a_move_keeps_the_order_and_says_what_stayed_behind() {
    let fixture = Fixture::new();
    fixture.send(numbered(2500));
    fixture.add_dead_letters(numbered(2));
    fixture.run("send Q later --delay 1h").succeeds();

    let output = fixture.run(MOVE).succeeds();
    assert_eq!(output.stdout, "moved 2500 messages\n");
    assert_eq!(output.stderr, "note: stayed behind: 1 delayed, 2 dead\n");
    assert!(ids(&fixture.take_from("to.db#jobs")) == numbers(2500));
    assert!(fixture.take().is_empty());
}

#[test]
fn move_with_follow_takes_new_messages_and_exits_0_at_a_signal() {
    let fixture = Fixture::new();
    fixture.send([]);
    fixture.send_to("to.db#jobs", []);
    let mover = fixture.start(&format!("{MOVE} --follow"));
    for (count, message) in (1..).zip(numbered(2)) {
        fixture.send([message]);
        until("it is moved", || fixture.stats("to.db#jobs").ready == Some(count));
    }
    assert_eq!(mover.stop().stdout, "moved 2 messages\n");
    assert!(fixture.take().is_empty());
}

#[test]
fn a_move_to_nowhere_or_to_itself_takes_nothing() {
    let fixture = Fixture::new();
    fixture.send(numbered(3));
    fixture.run("move Q Q").fails(2, "to itself");
    fixture.run("move Q net.sqlite:to.db?provision=false#jobs").fails(1, "does not exist");
    assert_eq!(ids(&fixture.take()), numbers(3));
}
