//! Compile errors are part of the interface. They are tested here, where no broker's client is built.

/// `TRYBUILD=overwrite` writes the snapshots anew.
///
/// There is no `pass` case: without one, `trybuild` only checks the dependencies and does not build
/// them, and it takes all the files in one run of cargo.
#[test]
fn each_misuse_of_the_macro_is_one_error_at_the_users_own_tokens() {
    trybuild::TestCases::new().compile_fail("tests/misuse/cases/*.rs");
}
