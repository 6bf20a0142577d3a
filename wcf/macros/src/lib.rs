//! The macros of `wirecall-wcf`, whose front page has an example. Use them through `wirecall::wcf`.

mod derive;
mod member;
mod naming;
mod operation;
mod options;

use proc_macro::TokenStream;
use serde_derive_internals::{Ctxt, Derive, ast::Container};
use syn::{DeriveInput, Error, Result, parse_macro_input};

/// Describes a type's counterpart in .NET. Derive it beside `Serialize` and `Deserialize`. It
/// follows their attributes, and does not change the type's JSON.
///
/// | Rust | C# |
/// |---|---|
/// | a struct with named fields | a `[DataContract]` class |
/// | an enum of plain variants | an enum |
/// | an enum whose variants each hold one type | a class with `[KnownType]`s, or `object` |
/// | a `bitflags` struct with `#[wcf(flags)]` | a `[Flags]` enum |
/// | a newtype | what it holds; with a namespace, a `[CollectionDataContract]` |
///
/// A .NET name is the Rust name, or its `#[serde(rename)]`, in C#'s casing: `unit_price` is
/// `UnitPrice`.
///
/// | On | `#[wcf(..)]` | Meaning |
/// |---|---|---|
/// | a type | `clr_namespace = "Shop.Orders"` | The C# namespace of a class that sets no `DataContract.Namespace`. |
/// | | `namespace = "urn:.."` | `DataContract.Namespace`. A struct or a plain enum needs one of the two. |
/// | | `name = ".."` | `DataContract.Name`, with `{0}` and `{#}` for a generic type. |
/// | | `value_type` | The type is a C# `struct`, which matters in a collection of `Option`s. |
/// | | `base = Type` | The declared type of an enum of known types. Without it, that is `object`. |
/// | | `flags`, `flags(NAME = "..")` | A set of flags, with any .NET names that differ from the default. |
/// | | `item = ".."`, `key = ".."`, `value = ".."` | As in `CollectionDataContract`. |
/// | | `crate = path` | The path to use in place of `wirecall::wcf`. |
/// | a field | `name = ".."`, `order = N` | As in `DataMember`. |
/// | | `base` | The field holds the base class. It may be `#[serde(flatten)]`. |
/// | | `as = Type` | The field has the serde form of `Type`, and maps to .NET as `Type` does. |
/// | | `weak` | A reference back to an object that contains the field is read as `None`. |
/// | a variant | `name = ".."` | `EnumMember.Value`. |
#[proc_macro_derive(DataContract, attributes(wcf, serde))]
pub fn data_contract(input: TokenStream) -> TokenStream {
    expand(&parse_macro_input!(input), derive::expand)
}

/// Describes one operation to the core. `#[contract(wcf)]` calls this macro with a struct of the
/// operation's parameters.
#[doc(hidden)]
#[proc_macro]
pub fn operation(input: TokenStream) -> TokenStream {
    expand(&parse_macro_input!(input), operation::expand)
}

fn expand(
    input: &DeriveInput,
    expand_container: fn(&Container<'_>) -> Result<proc_macro2::TokenStream>,
) -> TokenStream {
    let errors = Ctxt::new();
    let container = Container::from_ast(&errors, input, Derive::Deserialize, &input.ident);
    let container = errors.check().and_then(|()| {
        container.ok_or_else(|| Error::new_spanned(&input.ident, "expected a struct or an enum"))
    });
    container
        .and_then(|container| expand_container(&container))
        .unwrap_or_else(Error::into_compile_error)
        .into()
}
