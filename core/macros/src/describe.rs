//! Generates a description of a contract as constant data, which the router and AsyncAPI read.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{
    Attribute, LitStr, Meta, MetaNameValue, Token, Type, ext::IdentExt, punctuated::Punctuated,
};

use crate::parse::{Contract, Operation, Parameter, Shape, fault_name};

pub(crate) fn contract(private: &TokenStream, contract: &Contract) -> TokenStream {
    let (namespace, version) = (optional(&contract.namespace), optional(&contract.version));
    let (name, docs) = (&contract.name, docs(&contract.docs));
    let operations = contract.operations.iter().map(|each| operation(private, contract, each));
    quote! {
        static __CONTRACT: #private::Contract = {
            #[allow(unused_imports, reason = "every probe may hold")]
            use #private::Otherwise as _;
            #private::Contract {
                name: #name, namespace: #namespace, version: #version, docs: #docs,
                operations: &[#(#operations),*],
            }
        };
    }
}

fn optional(text: &Option<LitStr>) -> TokenStream {
    match text {
        Some(text) => quote!(::core::option::Option::Some(#text)),
        None => quote!(::core::option::Option::None),
    }
}

fn operation(private: &TokenStream, contract: &Contract, operation: &Operation) -> TokenStream {
    let Operation { name, one_way, default, parameters, .. } = operation;
    let (docs, deprecated) = (docs(&operation.docs), operation.deprecated.is_some());
    let payload = match operation.shape {
        Shape::Object => {
            let fields = parameters.iter().filter_map(|parameter| field(private, parameter));
            quote!(Object(&[#(#fields),*]))
        }
        Shape::Whole => {
            let ty = type_with_schema(private, &parameters[0].ty);
            quote!(Whole(#ty))
        }
        Shape::Protobuf => {
            let name = type_name(&parameters[0].ty);
            quote!(Protobuf(#name))
        }
    };
    let whole = (operation.shape == Shape::Whole).then(|| quote!(whole));
    let fields = parameters.iter();
    let fields =
        fields.map(|Parameter { name, ty, serde, wcf }| quote!(#(#serde)* #(#wcf)* #name: #ty));
    let request = wcf_message(contract, operation, quote!(#whole), quote!(#(#fields),*));
    let reply = match &operation.output {
        _ if *one_way => quote!(::core::option::Option::None),
        Type::Tuple(unit) if unit.elems.is_empty() => {
            wcf_message(contract, operation, quote!(reply), quote!())
        }
        output => wcf_message(contract, operation, quote!(reply), quote!(result: #output)),
    };
    let faults = operation.faults.iter().map(|fault| {
        let name = fault_name(fault);
        let wcf_message =
            wcf_message(contract, operation, quote!(fault = #name), quote!(detail: #fault));
        quote!(#private::declared_fault::<#fault>(#name, #wcf_message))
    });
    let Operation { starts_session, ends_session, .. } = operation;
    let policy = optional(&operation.policy);
    quote! {
        #private::Operation {
            name: #name, one_way: #one_way, default: #default, deprecated: #deprecated,
            docs: #docs, payload: #private::Payload::#payload, envelope: #request,
            reply_envelope: #reply, faults: &[#(#faults),*], policy: #policy,
            starts_session: #starts_session, ends_session: #ends_session,
        }
    }
}

/// Passes the operation's request, reply or fault on to the `wcf` crate's macro, which alone knows what
/// the WCF options mean. `role` says which of those messages it is.
fn wcf_message(
    contract: &Contract,
    operation: &Operation,
    role: TokenStream,
    fields: TokenStream,
) -> TokenStream {
    let Contract { krate, name, namespace, wcf: Some(options), .. } = contract else {
        return quote!(::core::option::Option::None);
    };
    let (own_name, attributes) = (&operation.name[name.len() + 1..], &operation.wcf);
    let namespace = namespace.iter();
    quote! {
        ::core::option::Option::Some(#krate::wcf::__private::operation! {
            #[given(
                crate = #krate::wcf, contract = #name, operation = #own_name,
                #(namespace = #namespace,)* #role
            )]
            #[contract(#options)]
            #(#attributes)*
            struct Arguments { #fields }
        })
    }
}

/// Describes the parameter as a worker deserializes it, or returns `None` if serde skips it.
/// Serde itself reports an attribute that is malformed.
fn field(private: &TokenStream, parameter: &Parameter) -> Option<TokenStream> {
    let lists = parameter.serde.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    let serde: Vec<Meta> = lists.flat_map(nested_metas).collect();
    let all = |key: &'static str| serde.iter().filter(move |meta| meta.path().is_ident(key));
    let has = |key| all(key).next().is_some();
    if has("skip") || has("skip_deserializing") {
        return None;
    }

    let own_name = parameter.name.unraw().to_token_stream().to_string();
    let name = all("rename").find_map(deserialize_name).unwrap_or_else(|| quote!(#own_name));
    let (aliases, flatten) = (all("alias").filter_map(deserialize_name), has("flatten"));
    // A custom deserializer does not read the type's own form, and serde then requires the field.
    let (has_custom_deserializer, ty) = (has("with") || has("deserialize_with"), &parameter.ty);
    let required = match (has("default"), has_custom_deserializer) {
        (true, _) => quote!(false),
        (false, true) => quote!(true),
        (false, false) => quote!(<#private::Probe<#ty>>::REQUIRED),
    };
    let ty = if has_custom_deserializer {
        let name = type_name(ty);
        quote!(#private::Type { name: #name, schema: ::core::option::Option::None })
    } else {
        type_with_schema(private, ty)
    };
    Some(quote! {
        #private::Field {
            name: #name, aliases: &[#(#aliases),*], required: #required, flatten: #flatten, ty: #ty,
        }
    })
}

fn nested_metas(list: &syn::MetaList) -> Punctuated<Meta, Token![,]> {
    list.parse_args_with(Punctuated::parse_terminated).unwrap_or_default()
}

/// The name in `key = "name"` or `key(deserialize = "name")`.
fn deserialize_name(meta: &Meta) -> Option<TokenStream> {
    match meta {
        Meta::NameValue(pair) => {
            syn::parse2::<LitStr>(pair.value.to_token_stream()).ok().map(LitStr::into_token_stream)
        }
        Meta::List(list) => deserialize_name(
            nested_metas(list).iter().find(|meta| meta.path().is_ident("deserialize"))?,
        ),
        Meta::Path(_) => None,
    }
}

fn type_with_schema(private: &TokenStream, ty: &Type) -> TokenStream {
    let name = type_name(ty);
    quote!(#private::Type { name: #name, schema: <#private::Probe<#ty>>::SCHEMA })
}

fn type_name(ty: &Type) -> String {
    ty.to_token_stream().to_string().replace([' ', '\n'], "")
}

fn docs(attributes: &[Attribute]) -> TokenStream {
    let pairs = attributes.iter().filter_map(|attribute| attribute.meta.require_name_value().ok());
    let lines = pairs.map(|MetaNameValue { value, .. }| value);
    quote!(&[#(#lines),*])
}
