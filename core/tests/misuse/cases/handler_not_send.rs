use std::rc::Rc;

extern crate wirecall_core as wirecall;

use wirecall::Fault;

#[wirecall::contract]
trait Orders {
    #[one_way]
    async fn place(&self, id: u64) -> Result<(), Fault>;
}

struct Shop;

impl Orders for Shop {
    async fn place(&self, id: u64) -> Result<(), Fault> {
        let id = Rc::new(id);
        std::future::ready(()).await;
        println!("{id}");
        Ok(())
    }
}

fn main() {
    let _ = OrdersService::new(Shop);
}
