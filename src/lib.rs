//! wirecall

mod schemes;

pub use wirecall_core::*;

/// Testing handlers with no broker.
pub mod testing {
    pub use wirecall_memory::Harness;
}
