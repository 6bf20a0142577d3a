//! Turns the list of cases into a transport's `#[test]` functions.

use std::pin::Pin;

use crate::{Fixture, harness::Harness};

/// Expands to a `#[test]` for each case, in a module for each guarantee.
///
/// The argument gives a [`Fixture`]. It is evaluated once for each case, inside that case's
/// runtime, and may contain `.await`. To run the suite twice, call this in two modules.
///
/// For a transport that has no [`Admin`](wirecall_core::transport::Admin), add `, without admin`.
///
/// A transport that cannot keep a promise opts out of a case by its name, or of a whole group with
/// `*`. Those tests are then ignored, and show the reason:
///
/// ```
/// # async fn start_broker() -> impl wirecall_conformance::Fixture { Broker }
/// # struct Broker;
/// # #[wirecall_conformance::async_trait]
/// # impl wirecall_conformance::Fixture for Broker {
/// #     fn register(&self) {}
/// #     async fn queue(&self, name: &str) -> String { name.into() }
/// #     fn dead_letters(&self, name: &str) -> String { name.into() }
/// #     fn missing_queue(&self, name: &str) -> String { name.into() }
/// #     fn network(&self) -> Option<&dyn wirecall_conformance::Network> { None }
/// # }
/// wirecall_conformance::suite!(
///     start_broker().await,
///     except {
///         delays::a_delayed_message_holds_back_nothing: "the broker delays a whole key",
///         blocked_keys::*: "a blocked key's messages wait in the worker",
///         blocked_keys_at_scale::*: "a blocked key's messages wait in the worker",
///     }
/// );
/// # fn main() {}
/// ```
#[macro_export]
macro_rules! suite {
    ($fixture:expr, without admin $(, except { $($group:ident::$case:tt: $why:literal),* $(,)? })? $(,)?) => {
        fn conformance_fixture() -> $crate::__private::Setup {
            ::std::boxed::Box::pin(async {
                let fixture = $fixture;
                ::std::boxed::Box::new(fixture) as ::std::boxed::Box<dyn $crate::Fixture>
            })
        }

        $($($crate::__check_exception!($group $case);)*)?

        macro_rules! conformance_test {
            $($(($group $case $test:item) => { #[ignore = $why] $test };)*)?
            ($any_group:ident * $test:item) => { $test };
            ($any_group:ident $any_case:ident $test:item) => {
                conformance_test! { $any_group * $test }
            };
        }

        $crate::__cases!($crate::__tests);
    };
    ($fixture:expr $(, except $exceptions:tt)? $(,)?) => {
        $crate::suite!($fixture, without admin $(, except $exceptions)?);
        $crate::__admin_cases!($crate::__tests);
    };
}

/// Fails to compile if an exception names no group or case.
#[doc(hidden)]
#[macro_export]
macro_rules! __check_exception {
    ($group:ident *) => {
        #[allow(unused_imports)]
        use $crate::__private::entry::$group as _;
    };
    ($group:ident $case:ident) => {
        const _: fn($crate::__private::Setup) = $crate::__private::entry::$group::$case;
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __tests {
    ($($group:ident { $($case:ident)* })*) => {$(
        mod $group {$(
            conformance_test! {
                $group $case
                #[test]
                fn $case() {
                    $crate::__private::entry::$group::$case(super::conformance_fixture());
                }
            }
        )*}
    )*};
}

/// A future that creates one case's fixture.
pub type Setup = Pin<Box<dyn Future<Output = Box<dyn Fixture>>>>;

macro_rules! entry_points {
    ($($group:ident { $($case:ident)* })*) => {$(
        pub mod $group {$(
            pub fn $case(setup: super::Setup) {
                let scale = crate::cases::scale_of(stringify!($group));
                super::run(setup, scale, crate::cases::$group::$case);
            }
        )*}
    )*};
}

/// A public entry point for each listed case. The cases themselves are private, so the compiler
/// reports a case that is missing from the list as dead code.
#[expect(missing_docs, reason = "each name is a sentence")]
pub mod entry {
    use super::{Setup, run};

    crate::__cases!(entry_points);
    crate::__admin_cases!(entry_points);
}

fn run(setup: Setup, scale: u32, case: impl AsyncFnOnce(&Harness)) {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .expect("cannot start a runtime");
    runtime.block_on(async { Harness::run_at_scale(setup.await, scale, case).await });
}
