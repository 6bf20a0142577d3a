//! The macros of `wirecall-wcf`, whose front page has an example. Use them through `wirecall::wcf`.

mod derive;
mod member;
mod operation;
mod options;
mod spelling;

use proc_macro::TokenStream;
use serde_derive_internals::{Ctxt, Derive, ast::Container};
use syn::{DeriveInput, Error, Result, parse_macro_input};

/// Says what a type is in .NET. It goes beside `Serialize` and `Deserialize`, whose attributes it
/// follows, and changes nothing in JSON.
///
/// | Rust | C# |
/// |---|---|
/// | a struct with named fields | a `[DataContract]` class |
/// | an enum of plain variants | an enum |
/// | an enum whose variants each hold one type | a class with `[KnownType]`s, or `object` |
/// | a `bitflags` struct with `#[wcf(flags)]` | a `[Flags]` enum |
/// | a newtype | what it holds; with a namespace, a `[CollectionDataContract]` |
///
/// A name is C#'s spelling of the Rust name, or of its `#[serde(rename)]`: `unit_price` is `UnitPrice`.
///
/// | On | `#[wcf(..)]` | Meaning |
/// |---|---|---|
/// | a type | `clr_namespace = "Shop.Orders"` | The C# namespace of a class that names no other. |
/// | | `namespace = "urn:.."` | `DataContract.Namespace`. A struct or a plain enum needs one of the two. |
/// | | `name = ".."` | `DataContract.Name`, with `{0}` and `{#}` for a generic type. |
/// | | `value_type` | It is a C# `struct`, which matters in a collection of `Option`s. |
/// | | `base = Type` | The declared type of an enum of known types. Without it, that is `object`. |
/// | | `flags`, `flags(NAME = "..")` | A set of flags, with the names that are not spelt as usual. |
/// | | `item = ".."`, `key = ".."`, `value = ".."` | As in `CollectionDataContract`. |
/// | | `crate = path` | Where `wirecall::wcf` is, if not there. |
/// | a field | `name = ".."`, `order = N` | As in `DataMember`. |
/// | | `base` | It holds the base class. It may be `#[serde(flatten)]`. |
/// | | `as = Type` | It is in .NET what `Type` is, whose serde form it has. |
/// | | `weak` | A reference back to an object that contains it is read as `None`. |
/// | a variant | `name = ".."` | `EnumMember.Value`. |
#[proc_macro_derive(DataContract, attributes(wcf, serde))]
pub fn data_contract(input: TokenStream) -> TokenStream {
    expand(&parse_macro_input!(input), derive::expand)
}

/// Describes one operation to the core. `#[contract(wcf)]` calls it, with a struct of the parameters.
#[doc(hidden)]
#[proc_macro]
pub fn operation(input: TokenStream) -> TokenStream {
    expand(&parse_macro_input!(input), operation::expand)
}

fn expand(
    input: &DeriveInput,
    with: fn(&Container<'_>) -> Result<proc_macro2::TokenStream>,
) -> TokenStream {
    let errors = Ctxt::new();
    let container = Container::from_ast(&errors, input, Derive::Deserialize, &input.ident);
    let container = errors.check().and_then(|()| {
        container.ok_or_else(|| Error::new_spanned(&input.ident, "expected a struct or an enum"))
    });
    container
        .and_then(|container| with(&container))
        .unwrap_or_else(Error::into_compile_error)
        .into()
}
