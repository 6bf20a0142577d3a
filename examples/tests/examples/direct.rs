//! The examples of direct calls, each run as a process.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::{Child, Command, Stdio},
    sync::mpsc::{Receiver, channel},
    thread,
    time::Duration,
};

use wirecall_examples::{OrdersClient, sample_orders};

const ANY_PORT: &str = "net.tcp://127.0.0.1:0";

/// A running example, and the lines of its standard output.
struct Program(Child, Receiver<String>);

impl Program {
    fn start(path: &str, arguments: &[&str]) -> Self {
        let mut command = Command::new(path);
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped());
        let (mut child, (sender, lines)) = (command.spawn().unwrap(), channel());
        let output = BufReader::new(child.stdout.take().unwrap());
        thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|it| sender.send(it))
        });
        Self(child, lines)
    }

    fn line(&self) -> String {
        self.1.recv_timeout(Duration::from_secs(60)).unwrap()
    }

    fn address(&self) -> String {
        self.line().strip_prefix("listening at ").unwrap().to_owned()
    }

    fn type_in(&self, line: &str) {
        writeln!(self.0.stdin.as_ref().unwrap(), "{line}").unwrap();
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
fn the_phone_book_gives_a_number_and_a_typed_fault() {
    let book = Program::start(env!("CARGO_BIN_EXE_phone-book"), &[]);
    book.address();
    assert_eq!(
        [book.line(), book.line()],
        ["Bakery: 555 0100", "Baker is not in the book; try Bakery"]
    );
}

#[test]
fn the_chat_room_says_to_all_and_whispers_to_one() {
    let chat = |arguments: &[&str]| Program::start(env!("CARGO_BIN_EXE_chat"), arguments);
    let room = chat(&["serve", ANY_PORT]);
    let address = room.address();
    let red = chat(&["red", &address]);
    assert_eq!(red.line(), "* here: red");
    let blue = chat(&["blue", &address]);
    assert_eq!([blue.line(), red.line()], ["* here: red, blue", "* blue has joined"]);

    red.type_in("@blue psst\n@green psst\nhello");
    assert!(red.line().ends_with("green is not here"));
    assert_eq!(
        [blue.line(), blue.line(), red.line()],
        ["red whispers: psst", "red: hello", "red: hello"]
    );
    drop(blue);
    assert_eq!(red.line(), "* blue has left");
}

#[test]
fn the_echo_server_sends_each_line_back() {
    let server = Program::start(env!("CARGO_BIN_EXE_echo"), &[ANY_PORT]);
    let mut socket = TcpStream::connect(&server.address()["net.tcp://".len()..]).unwrap();
    socket.write_all(b"one\r\ntwo\nquit\nthree\n").unwrap();
    let mut received = String::new();
    socket.read_to_string(&mut received).unwrap();
    assert_eq!(received, "you are session 1; `quit` leaves\none\ntwo\n");
    assert_eq!(server.line(), "session 1 has left after 2 lines");
}

#[tokio::test]
async fn one_service_takes_orders_from_a_queue_and_from_a_connection() {
    let folder = tempfile::tempdir().unwrap();
    let queue = format!("net.sqlite:{}/queues.db#orders", folder.path().display());
    let shop = Program::start(env!("CARGO_BIN_EXE_orders-both"), &[&queue, ANY_PORT]);
    for (address, order) in [queue, shop.address()].into_iter().zip(sample_orders()) {
        let item = order.item.clone();
        OrdersClient::connect(address).await.unwrap().place(order).await.unwrap();
        assert!(shop.line().ends_with(&item));
    }
}

#[cfg(feature = "http")]
#[tokio::test]
async fn an_order_that_the_gateway_has_accepted_outlives_its_death() {
    use wirecall::{Fault, Producer, wcf::Soap};

    #[wirecall::contract(wcf)]
    trait Intake {
        #[one_way]
        async fn submit(&self, number: u32, customer: String, item: String) -> Result<(), Fault>;
    }

    let folder = tempfile::tempdir().unwrap();
    let queue = format!("net.sqlite:{}/queues.db?lease=1s#orders", folder.path().display());
    let start =
        || Program::start(env!("CARGO_BIN_EXE_orders-gateway"), &[&queue, "http://127.0.0.1:0"]);
    let gateway = start();
    let producer = Producer::builder(gateway.address()).codec(Soap::basic_http()).connect().await;
    // The first attempt at a cake fails, so the order is still in the queue when the gateway is killed.
    IntakeClient::from(producer.unwrap()).submit(7, "ada".into(), "cake".into()).await.unwrap();
    drop(gateway);

    let successor = start();
    let mut lines = [successor.line(), successor.line()];
    lines.sort();
    assert_eq!(lines[1], "shipped order  7 to ada: cake");
}
