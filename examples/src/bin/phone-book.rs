//! Two-way calls and a typed fault. `phone-book` serves a book and calls it; `phone-book ADDRESS`
//! serves one until it is stopped.

use std::{collections::BTreeMap, fmt, sync::Mutex};

use serde::{Deserialize, Serialize};
use wirecall::{Endpoint, Fault, Host};

#[wirecall::contract(version = "1")]
trait PhoneBook {
    /// Returns the number that the name had before.
    async fn add(&self, name: String, number: String) -> Result<Option<String>, Fault>;

    #[two_way(fault = NoSuchName)]
    async fn find(&self, name: String) -> Result<String, Fault>;
}

#[derive(Debug, Serialize, Deserialize)]
struct NoSuchName {
    name: String,
    /// The names that have the same first letter.
    similar: Vec<String>,
}

impl fmt::Display for NoSuchName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is not in the book", self.name)
    }
}

impl std::error::Error for NoSuchName {}

#[derive(Default)]
struct Book(Mutex<BTreeMap<String, String>>);

impl PhoneBook for Book {
    async fn add(&self, name: String, number: String) -> Result<Option<String>, Fault> {
        Ok(self.0.lock().unwrap().insert(name, number))
    }

    async fn find(&self, name: String) -> Result<String, Fault> {
        let book = self.0.lock().unwrap();
        book.get(&name).cloned().ok_or_else(|| {
            let is_similar = |other: &&String| other.chars().next() == name.chars().next();
            let similar = book.keys().filter(is_similar).take(5).cloned().collect();
            // The operation declares this fault, so the caller gets its value. Any other error would
            // only be logged.
            NoSuchName { name, similar }.into()
        })
    }
}

#[tokio::main]
async fn main() -> wirecall::Result<()> {
    let given = std::env::args().nth(1);
    let endpoint = Endpoint::new(given.as_deref().unwrap_or("net.tcp://localhost:0/phone-book"));
    let host = Host::new().serve(endpoint, PhoneBookService::new(Book::default())).start().await?;
    let address = host.status().remove(0).address;
    println!("listening at {address}");
    if given.is_some() {
        return host.run().await;
    }

    let book = PhoneBookClient::connect(&address).await?;
    book.add("Bakery".into(), "555 0100".into()).await?;
    for name in ["Bakery", "Baker"] {
        match book.find(name.into()).await {
            Ok(number) => println!("{name}: {number}"),
            Err(error) => match error.detail::<NoSuchName>() {
                Some(fault) => println!("{fault}; try {}", fault.similar.join(" or ")),
                None => return Err(error),
            },
        }
    }
    host.shutdown().await
}
