//! Describes an operation for WCF: its action, and the layout of its parameters, its reply and its
//! faults.

use proc_macro2::TokenStream;
use quote::quote;
use serde_derive_internals::ast::{Container, Data};
use syn::{Error, Result};

use crate::{
    derive::optional,
    member::{Member, lazy_shape},
    naming,
    options::Options,
};

const DEFAULT_NAMESPACE: &str = "http://tempuri.org/";

/// The input has three attributes: `#[given]` has what the core knows about the operation,
/// `#[contract]` has the contract's `wcf(..)` options, and `#[wcf]` has the method's own options.
pub(crate) fn expand(container: &Container<'_>) -> Result<TokenStream> {
    let read = |name, allowed| Options::read(&container.original.attrs, name, allowed);
    let given_keys =
        ["crate=", "contract=", "operation=", "namespace=", "whole", "reply", "fault="];
    let (given, contract) = (read("given", &given_keys)?, read("contract", &["name="])?);
    let method = [
        "name=",
        "action=",
        "message=",
        "namespace=",
        "unwrapped",
        "reply_action=",
        "reply=",
        "result=",
    ];
    let method = read("wcf", &method)?;
    let (Data::Struct(_, fields), Some(wcf)) = (&container.data, &given.krate) else {
        return Err(Error::new_spanned(&container.ident, "only `#[contract]` calls this"));
    };
    let private = quote!(#wcf::__private);

    let name = |options: &Options, key, convert_case: fn(&str) -> String| {
        let default = || convert_case(given.text(key).unwrap_or_default());
        naming::xml(&options.text("name").map_or_else(default, String::from))
    };
    let contract = name(&contract, "contract", naming::interface);
    let operation = name(&method, "operation", naming::pascal);
    let namespace = given.text("namespace").unwrap_or(DEFAULT_NAMESPACE);
    let default_action = action(namespace, &contract, &operation);
    let wrapper_namespace = method.text("namespace").unwrap_or(namespace);
    let names = quote!(contract: #contract, name: #operation, namespace: #namespace);
    let envelope = |action: &str, layout: TokenStream| quote!(#private::EnvelopeInfo { action: #action, reader: #private::reader, layout: &#layout });

    if let (Some(fault), [detail]) = (given.text("fault"), &fields[..]) {
        let (action, shape) =
            (format!("{default_action}{fault}Fault"), lazy_shape(&private, detail.ty));
        return Ok(envelope(
            &action,
            quote!(#private::FaultLayout { action: #action, shape: #shape }),
        ));
    }
    if given.has("reply") {
        let named = |key, default: String| method.text(key).map_or(default, naming::xml);
        let action = method.text("reply_action").map_or(default_action + "Response", String::from);
        let wrapper = named("reply", format!("{operation}Response"));
        let (result, shape) = (named("result", format!("{operation}Result")), fields.iter());
        let shape = shape.map(|field| lazy_shape(&private, field.ty));
        let layout = quote!(#private::Operation {
            action: #action, #names, wrapper: ::core::option::Option::Some((#wrapper, #wrapper_namespace)),
            headers: &[], is_whole: true,
            body: &[#(#private::Member {
                field: "", name: #result, namespace: #namespace, shape: #shape,
                has_default: false, is_weak: false, must_understand: false,
            }),*],
        });
        return Ok(envelope(&action, layout));
    }
    let action = method.text("action").map_or(default_action, String::from);

    // A message contract's parts are a class's members, so they are in Pascal case and .NET sorts
    // them.
    let is_message = method.text("message").is_some() || method.has("unwrapped");
    let allowed = ["name=", "namespace=", "as=", "header", "must_understand", "order="];
    let all = match is_message {
        true => Member::all(fields, &allowed, naming::pascal)?,
        false => Member::all(fields, &allowed[..allowed.len() - 1], naming::camel)?,
    };
    let (headers, mut body): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|it| it.options.has("header"));
    if let Some(part) = body.iter().find(|part| part.options.has("must_understand")) {
        return Err(Error::new_spanned(part.field.original, "`must_understand` needs `header`"));
    }
    if is_message {
        Member::sort(&mut body, namespace);
    }
    let [headers, body] = [headers, body].map(|members| {
        let members = members.iter().map(|member| member.describe(&private, namespace, false));
        quote!(&[#(#members),*])
    });

    let wrapper = method.text("message").map_or(operation, naming::xml);
    let wrapper =
        optional((!method.has("unwrapped")).then(|| quote!((#wrapper, #wrapper_namespace))));
    let is_whole = given.has("whole");
    let layout = quote!(#private::Operation {
        action: #action, #names, wrapper: #wrapper, headers: #headers, body: #body, is_whole: #is_whole,
    });
    Ok(envelope(&action, layout))
}

fn action(namespace: &str, contract: &str, operation: &str) -> String {
    match namespace {
        "" => format!("urn:{contract}/{operation}"),
        _ if namespace.ends_with('/') => format!("{namespace}{contract}/{operation}"),
        _ => format!("{namespace}/{contract}/{operation}"),
    }
}
