//! Generates a contract's trait, client and service. Each generated method is a thin call into the core.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::{FnArg, Ident, ItemTrait, ReturnType, TraitItem, ext::IdentExt, parse_quote};

use crate::{
    body::Body,
    describe,
    parse::{Contract, Operation},
};

/// The names that the generated items share.
struct Names<'a> {
    krate: &'a syn::Path,
    private: TokenStream,
    contract: &'a Ident,
    service: Ident,
    client: Ident,
}

pub(crate) fn contract(contract: &Contract, item: ItemTrait) -> TokenStream {
    let (krate, ident, visibility) = (&contract.krate, item.ident.clone(), item.vis.clone());
    let names = Names {
        krate,
        private: quote!(#krate::__private),
        contract: &ident,
        service: suffixed(&ident, "Service"),
        client: suffixed(&ident, "Client"),
    };
    let Names { private, service, client, .. } = &names;
    let service_doc = format!("Serves an implementation of [`{ident}`] on an endpoint.");
    let client_doc = format!("Calls [`{ident}`]. Clones share a connection.");

    let definition = definition(item);
    let descriptor = describe::contract(private, contract);
    let replies = bodies(contract).filter_map(|body| body.reply_definition(private));
    let bodies = bodies(contract).map(|body| body.definition(private));
    let service_impl = service_impl(&names, contract);
    let client_impl = client_impl(&names, contract, &visibility);
    quote! {
        #definition

        #[doc = #service_doc]
        #[allow(dead_code, reason = "a program may only call the contract")]
        #visibility struct #service<T> { __instances: #private::Instances<T> }

        #[doc = #client_doc]
        #[derive(::core::clone::Clone)]
        #[allow(dead_code, reason = "a program may only serve the contract")]
        #visibility struct #client { __producer: #krate::Producer }

        #[allow(dead_code, reason = "a program may use only some operations")]
        // The user's names appear here too, and lints should report them only on the trait.
        #[allow(deprecated, non_snake_case, clippy::used_underscore_binding)]
        const _: () = {
            #descriptor
            #(#bodies)*
            #(#replies)*
            #service_impl
            #client_impl
        };
    }
}

/// Expands an invalid contract: its errors, and placeholders for the client and the service, so that
/// each use of those does not cause a further error.
pub(crate) fn compile_errors(error: syn::Error, mut item: ItemTrait) -> TokenStream {
    strip_attributes(&mut item);
    let (service, client) = (suffixed(&item.ident, "Service"), suffixed(&item.ident, "Client"));
    let visibility = &item.vis;
    let mut errors = error.into_iter().map(syn::Error::into_compile_error);
    let first = errors.next();
    quote! {
        // The compiler says nothing more about a type that has an error in it.
        #visibility type #client = [(); #first];
        #visibility type #service<T> = (T, #client);
        #(#errors)*

        #[allow(async_fn_in_trait, dead_code)]
        #item
    }
}

fn suffixed(contract: &Ident, suffix: &str) -> Ident {
    format_ident!("{}{suffix}", contract.unraw(), span = contract.span())
}

fn strip_attributes(item: &mut ItemTrait) {
    let keep = |attribute: &syn::Attribute| {
        !["one_way", "two_way", "body", "serde", "wcf"]
            .iter()
            .any(|name| attribute.path().is_ident(name))
    };
    for member in &mut item.items {
        let TraitItem::Fn(method) = member else { continue };
        method.attrs.retain(keep);
        for input in &mut method.sig.inputs {
            if let FnArg::Typed(parameter) = input {
                parameter.attrs.retain(keep);
            }
        }
    }
}

/// The trait, with futures that are `Send`. An implementation still writes `async fn`.
fn definition(mut item: ItemTrait) -> TokenStream {
    strip_attributes(&mut item);
    item.colon_token.get_or_insert_default();
    item.supertraits.push(parse_quote!(::core::marker::Send));
    item.supertraits.push(parse_quote!(::core::marker::Sync));
    item.supertraits.push(parse_quote!('static));
    for member in &mut item.items {
        if let TraitItem::Fn(method) = member
            && let ReturnType::Type(_, output) = &mut method.sig.output
        {
            method.sig.asyncness = None;
            **output = parse_quote! {
                impl ::core::future::Future<Output = #output> + ::core::marker::Send
            };
        }
    }
    quote!(#[allow(dead_code, reason = "a program may only call the contract")] #item)
}

fn bodies(contract: &Contract) -> impl Iterator<Item = Body<'_>> {
    contract.operations.iter().enumerate().map(|(index, operation)| Body { index, operation })
}

fn service_impl(names: &Names<'_>, contract: &Contract) -> TokenStream {
    let Names { krate, private, contract: ident, service, .. } = names;
    // Hygiene keeps these variables apart from the user's parameters of the same names.
    let [cx, encoded, codec, value] =
        ["cx", "body", "codec", "value"].map(|name| Ident::new(name, Span::mixed_site()));
    let arm = |body: Body<'_>| {
        let Body { index, operation } = body;
        let Operation { method, result, output, .. } = operation;
        let (coder, reply, pattern) = (body.coder(), body.reply_coder(), body.value());
        let context = operation.takes_context.then(|| quote!(#cx,));
        let parameters = operation.parameters.iter().map(|parameter| &parameter.name);
        let mut call = quote! {
            #private::into_result::<#result, #output>(
                <__T as #ident>::#method(&*self.__instances.get(#cx), #context #(#parameters),*).await
            )
        };
        if !operation.one_way {
            call = quote! {
                #call.and_then(|#value| #reply.reply(&__CONTRACT.operations[#index], #codec, &#value))
            };
        }
        quote! {
            #index => {
                let #pattern = #coder.decode(&__CONTRACT.operations[#index], #encoded)?;
                ::core::result::Result::Ok(::std::boxed::Box::pin(async move { #call }))
            }
        }
    };
    let arms = bodies(contract).filter(|body| body.operation.one_way).map(arm);
    let two_way_arms = bodies(contract).filter(|body| !body.operation.one_way).map(arm);
    quote! {
        impl<__T: #ident> #service<__T> {
            /// One instance takes every call.
            pub fn new(instance: __T) -> Self {
                Self { __instances: #private::Instances::Shared(instance) }
            }

            /// Each attempt gets an instance of its own from `factory`.
            pub fn per_call(
                factory: impl ::core::ops::Fn(&#krate::Context) -> __T
                    + ::core::marker::Send + ::core::marker::Sync + 'static,
            ) -> Self {
                Self { __instances: #private::Instances::PerCall(::std::boxed::Box::new(factory)) }
            }

            /// Each session gets an instance from `factory` at its first call, and drops it at its end.
            pub fn per_session(
                factory: impl ::core::ops::Fn(&#krate::Context) -> __T
                    + ::core::marker::Send + ::core::marker::Sync + 'static,
            ) -> Self {
                Self { __instances: #private::Instances::PerSession(::std::boxed::Box::new(factory)) }
            }
        }

        impl<__T> ::core::fmt::Debug for #service<__T> {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                f.debug_tuple(::core::stringify!(#service)).field(&self.__instances).finish()
            }
        }

        impl<__T: #ident> ::core::convert::From<#service<__T>> for #krate::Router {
            fn from(service: #service<__T>) -> Self {
                #private::router(service)
            }
        }

        #[doc(hidden)]
        impl<__T: #ident> #private::Dispatch for #service<__T> {
            fn contract(&self) -> &'static #private::Contract {
                &__CONTRACT
            }

            #[allow(unused_variables, reason = "a contract may have no one-way operation")]
            fn dispatch<'a>(
                &'a self,
                index: usize,
                #cx: &'a #krate::Context,
                #encoded: #private::Body<'_>,
            ) -> ::core::result::Result<#private::Handling<'a>, #krate::BoxError> {
                match index {
                    #(#arms)*
                    _ => ::core::unreachable!("only one-way operations are dispatched"),
                }
            }

            #[allow(unused_variables, reason = "a contract may have no two-way operation")]
            fn answer<'a>(
                &'a self,
                index: usize,
                #cx: &'a #krate::Context,
                #encoded: #private::Body<'_>,
                #codec: ::core::option::Option<&'a dyn #krate::AnyCodec>,
            ) -> ::core::result::Result<#private::Answering<'a>, #krate::BoxError> {
                match index {
                    #(#two_way_arms)*
                    _ => ::core::unreachable!("only two-way operations are answered"),
                }
            }

            fn needs_sessions(&self) -> bool {
                self.__instances.needs_sessions()
            }
        }
    }
}

fn client_impl(
    names: &Names<'_>,
    contract: &Contract,
    visibility: &syn::Visibility,
) -> TokenStream {
    let Names { krate, contract: ident, client, .. } = names;
    let methods = bodies(contract).map(|body| {
        let Body { index, operation } = body;
        let Operation { method, docs, deprecated, output, .. } = operation;
        let fallback = format!("Calls [`{ident}::{}`].", method.unraw());
        let fallback = docs.is_empty().then(|| quote!(#[doc = #fallback]));
        let parameters = operation.parameters.iter().map(|parameter| {
            let (name, ty) = (&parameter.name, &parameter.ty);
            quote!(#name: #ty)
        });
        let (call, reply) = match operation.one_way {
            true => (quote!(call), None),
            false => (quote!(call_two_way), Some(body.reply_coder())),
        };
        let (coder, value) = (body.coder(), body.value());
        quote! {
            #(#docs)* #fallback #deprecated
            #[allow(clippy::too_many_arguments)]
            #visibility fn #method(&self, #(#parameters),*) -> #krate::Call<#output> {
                #coder.#call(&self.__producer, &__CONTRACT.operations[#index], &#value, #reply)
            }
        }
    });
    quote! {
        impl #client {
            /// Connects with the default settings. For others, convert from a `Producer`.
            #visibility async fn connect(
                address: impl ::core::convert::AsRef<str>,
            ) -> #krate::Result<Self> {
                #krate::Producer::connect(address).await.map(::core::convert::From::from)
            }

            #(#methods)*
        }

        impl ::core::fmt::Debug for #client {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                f.debug_tuple(::core::stringify!(#client)).field(&self.__producer).finish()
            }
        }

        impl ::core::convert::AsRef<#krate::Producer> for #client {
            fn as_ref(&self) -> &#krate::Producer {
                &self.__producer
            }
        }

        impl ::core::convert::From<#krate::Producer> for #client {
            fn from(producer: #krate::Producer) -> Self {
                Self { __producer: producer }
            }
        }
    }
}
