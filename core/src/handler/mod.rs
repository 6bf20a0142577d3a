//! The user's handlers as the core calls them: their context, the layers around them, and the
//! router that collects them.

mod context;
#[doc(hidden)]
pub(crate) mod dispatch;
mod layer;
#[doc(hidden)]
pub(crate) mod macro_support;
mod message_log;
mod router;

pub use context::Context;
pub(crate) use context::{Extensions, Scope};
pub(crate) use dispatch::{Dispatch, Handling};
pub(crate) use layer::BoxLayer;
pub use layer::{Next, Reply};
pub use message_log::{Logged, MessageLog};
pub(crate) use router::RawHandler;
pub use router::{Router, raw};
