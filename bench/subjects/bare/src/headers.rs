//! The headers that wirecall sends with each body. Sending them from the bare client shows how much
//! of wirecall's cost they account for.

use std::borrow::Cow;

use harness::{Job, Variant};
use uuid::Uuid;

#[derive(Clone, Copy)]
pub struct Headers;

impl Headers {
    pub fn for_job(job: &Job) -> Option<Self> {
        (job.variant == Variant::WithHeaders).then_some(Self)
    }

    /// The names and values for one message: its id, operation and content type.
    pub fn next(self) -> [(&'static str, Cow<'static, str>); 3] {
        [
            ("wirecall-id", Uuid::now_v7().to_string().into()),
            ("wirecall-op", "Orders.place".into()),
            ("content-type", "application/json".into()),
        ]
    }
}
