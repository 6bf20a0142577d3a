//! The `#[contract]` macro of wirecall. Use it through the `wirecall` crate, whose front page has
//! an example.

// `parse` reads and checks the trait, and `expand` generates the client and the service. `expand` uses
// `describe` for the contract's constant data, and `body` for encoding and decoding.

mod body;
mod describe;
mod expand;
mod parse;

use proc_macro::TokenStream;

/// Turns a trait into a contract: a typed client, and a service for a host.
///
/// For a trait `Orders` it makes:
///
/// - `OrdersClient`, with `connect(address)`, `From<Producer>`, `AsRef<Producer>`, and a method for
///   each operation that returns a `Call`;
/// - `OrdersService<T>`, with `new(instance)`, `per_call(factory)` and `per_session(factory)`, for
///   `Host::serve`.
///
/// Each operation is an `async fn` that takes `&self`, then `&Context` if it wants one, then owned
/// parameters, and returns `Result<T, Fault>`. For a one-way operation, `T` is `()`.
///
/// | On | Attribute | Meaning |
/// |---|---|---|
/// | the trait | `name = ".."` | Its name on the wire. The default is the trait's. |
/// | | `namespace = ".."`, `version = ".."` | Its identity beyond the name. SOAP carries the namespace, and a fault the version. |
/// | | `wcf`, `wcf(name = "..")` | It is a WCF contract too. This needs the `wcf` feature. |
/// | | `crate = path` | Where wirecall is, if not at `::wirecall`. |
/// | a method | `#[one_way]` | A queue can carry it. Without this, it is two-way. |
/// | | `#[one_way(name = "..")]` | Its name on the wire. The default is the method's. |
/// | | `#[one_way(default)]` | It takes the messages that name no operation. |
/// | | `#[two_way(name = "..")]` | The wire name of a two-way operation. |
/// | | `#[two_way(fault = Type)]` | An error of this type reaches the caller. It can be repeated. |
/// | | `policy = ".."`, in either | The endpoint's policy of this name must allow each call. |
/// | | `starts_session`, in either | Until such a call succeeds, the contract's other operations are refused. |
/// | | `ends_session`, in either | The session closes after this call. |
/// | a parameter | `#[body]` | The body is this value itself, not an object of the parameters. |
/// | | `#[body(protobuf)]` | Likewise, for a message of `prost`, on which your crate must depend. |
/// | | `#[serde(..)]` | As on a field: `rename`, `alias`, `default`, `with` and so on. |
///
/// A WCF contract's names are C#'s spelling of its names on the wire: `Orders.place(order_id)` is
/// `IOrders.Place(orderId)`. Its parameters implement `wcf::DataContract`.
///
/// | On | `#[wcf(..)]` | Meaning |
/// |---|---|---|
/// | a method | `name = ".."`, `action = ".."`, `reply_action = ".."` | As in `OperationContract`. |
/// | | `reply = ".."`, `result = ".."` | The reply's wrapper, and the element of its value. |
/// | | `message = ".."`, `unwrapped` | Its parameters are the members of a message contract, with this wrapper or none. |
/// | | `namespace = ".."` | The wrapper's namespace. |
/// | a parameter | `name = ".."`, `namespace = ".."` | Its element. |
/// | | `header`, `must_understand` | It is a SOAP header, which is left out if it is `None`. |
/// | | `order = N` | As in `MessageBodyMember`. |
/// | | `as = Type` | It has the serde form of `Type`, and so the same .NET type. |
#[proc_macro_attribute]
pub fn contract(options: TokenStream, item: TokenStream) -> TokenStream {
    let item = match syn::parse(item) {
        Ok(syn::Item::Trait(item)) => item,
        Ok(other) => {
            let error = syn::Error::new_spanned(&other, "`#[contract]` goes on a trait");
            let error = error.into_compile_error();
            return quote::quote!(#error #other).into();
        }
        Err(error) => return error.into_compile_error().into(),
    };
    match parse::contract(options.into(), &item) {
        Ok(contract) => expand::contract(&contract, item),
        Err(error) => expand::compile_errors(error, item),
    }
    .into()
}
