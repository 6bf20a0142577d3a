extern crate wirecall_core as wirecall;

use wirecall::{Fault, contract};

#[contract]
struct NotATrait;

#[contract(title = "Orders")]
trait UnknownOption {
    async fn get(&self) -> Result<u8, Fault>;
}

#[contract(name = Orders)]
trait UnquotedName {
    async fn get(&self) -> Result<u8, Fault>;
}

#[contract(name = "Our Orders")]
trait SpacedName {
    async fn get(&self) -> Result<u8, Fault>;
}

#[contract]
trait Generic<T> {
    async fn get(&self) -> Result<T, Fault>;
}

#[contract]
trait Empty {}

#[contract]
trait OtherMembers {
    const LIMIT: u8;
    type Item;
}

fn main() {
    let _ = NotATrait;
}
