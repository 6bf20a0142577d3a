extern crate wirecall_core as wirecall;

use wirecall::Fault;

struct Plain;

#[derive(serde::Serialize)]
struct WriteOnly;

#[wirecall::contract]
trait Orders {
    #[one_way]
    async fn not_serde(&self, id: u64, order: Plain) -> Result<(), Fault>;

    #[one_way]
    async fn half_serde(&self, orders: Vec<WriteOnly>) -> Result<(), Fault>;

    #[one_way]
    async fn body_not_serde(&self, #[body] order: Plain) -> Result<(), Fault>;

    #[one_way]
    async fn not_prost(&self, #[body(protobuf)] order: Plain) -> Result<(), Fault>;

    #[one_way]
    async fn wrong_error(&self) -> Result<(), std::io::Error>;

    async fn wrong_error_two_way(&self) -> wirecall::Result<u8>;
}

fn main() {}
