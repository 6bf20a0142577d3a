//! What wirecall sends beside each body. Sending it too shows how much of wirecall's cost that is.

use std::borrow::Cow;

use contest::{Job, Variant};
use uuid::Uuid;

#[derive(Clone, Copy)]
pub struct Labels;

impl Labels {
    pub fn of(job: &Job) -> Option<Self> {
        (job.variant == Variant::Labelled).then_some(Self)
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
