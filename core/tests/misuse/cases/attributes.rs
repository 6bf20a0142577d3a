extern crate wirecall_core as wirecall;

use wirecall::Fault;

#[wirecall::contract]
trait Orders {
    #[one_way(default)]
    async fn place(&self) -> Result<(), Fault>;

    #[one_way(name = "place")]
    async fn same_name(&self) -> Result<(), Fault>;

    #[one_way(default)]
    async fn second_default(&self) -> Result<(), Fault>;

    #[one_way]
    #[two_way]
    async fn both_ways(&self) -> Result<(), Fault>;

    #[one_way(retries = 3)]
    async fn unknown_option(&self) -> Result<(), Fault>;

    #[two_way(default)]
    async fn two_way_default(&self) -> Result<(), Fault>;

    #[one_way(name = "")]
    async fn empty_name(&self) -> Result<(), Fault>;

    #[one_way(name = "longlonglonglonglonglonglonglonglonglonglonglonglonglonglonglong\
                      longlonglonglonglonglonglonglonglonglonglonglonglonglonglonglong\
                      longlonglonglonglonglonglonglonglonglonglonglonglonglonglonglong\
                      longlonglonglonglonglonglonglonglonglonglonglonglonglonglonglong")]
    async fn long_name(&self) -> Result<(), Fault>;

    #[cfg(true)]
    async fn conditional(&self) -> Result<(), Fault>;

    #[serde(rename_all = "camelCase")]
    async fn serde_on_the_method(&self, order_id: u64) -> Result<(), Fault>;

    #[body]
    async fn body_on_the_method(&self, id: u64) -> Result<(), Fault>;
}

fn main() {}
