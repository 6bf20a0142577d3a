extern crate wirecall_core as wirecall;

use wirecall::Fault;

#[wirecall::contract]
trait Orders {
    fn not_async(&self) -> Result<(), Fault>;

    async unsafe fn not_safe(&self) -> Result<(), Fault>;

    async fn generic<T>(&self, value: T) -> Result<(), Fault>;

    async fn connect(&self) -> Result<(), Fault>;

    async fn exclusive(&mut self) -> Result<(), Fault>;

    async fn consuming(self) -> Result<(), Fault>;

    async fn no_receiver() -> Result<(), Fault>;

    async fn provided(&self) -> Result<(), Fault> {
        Ok(())
    }

    async fn no_return(&self);

    async fn no_result(&self) -> u8;

    #[one_way]
    async fn replying(&self) -> Result<u8, Fault>;
}

#[wirecall::contract]
trait Sockets {
    async fn r#connect(&self) -> Result<(), Fault>;
}

fn main() {}
