use std::borrow::Cow;

extern crate wirecall_core as wirecall;

use wirecall::{Context, Fault};

#[wirecall::contract]
trait Orders {
    async fn late_context(&self, id: u64, cx: &Context) -> Result<(), Fault>;

    async fn marked_context(&self, #[body] cx: &Context, id: u64) -> Result<(), Fault>;

    async fn borrowed(&self, reason: &str) -> Result<(), Fault>;

    async fn borrowed_within(&self, reason: Option<&str>) -> Result<(), Fault>;

    async fn with_a_lifetime(&self, reason: Cow<'_, str>) -> Result<(), Fault>;

    async fn opaque(&self, reason: impl ToString) -> Result<(), Fault>;

    async fn itself(&self, other: Box<Self>) -> Result<(), Fault>;

    async fn unnamed(&self, _: u64) -> Result<(), Fault>;

    async fn conditional(&self, #[cfg(false)] id: u64) -> Result<(), Fault>;

    async fn directed(&self, #[one_way] id: u64) -> Result<(), Fault>;

    async fn body_and_more(&self, #[body] id: u64, reason: String) -> Result<(), Fault>;

    async fn body_and_serde(&self, #[body] #[serde(default)] id: u64) -> Result<(), Fault>;

    async fn unknown_format(&self, #[body(xml)] id: u64) -> Result<(), Fault>;
}

fn main() {}
