//! Generates the code that encodes an operation's parameters as a body, and decodes them from one.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::Ident;

use crate::parse::{Operation, Shape};

/// The body of the operation at `index`.
pub(crate) struct Body<'a> {
    pub(crate) index: usize,
    pub(crate) operation: &'a Operation,
}

impl Body<'_> {
    /// The name of the constant that encodes and decodes the body.
    pub(crate) fn coder(&self) -> Ident {
        format_ident!("__CODER{}", self.index)
    }

    /// The name of the constant that encodes and decodes the reply.
    pub(crate) fn reply_coder(&self) -> Ident {
        format_ident!("__REPLY{}", self.index)
    }

    /// Defines the coder of a two-way operation's reply, which is Protobuf if the request is.
    pub(crate) fn reply_definition(&self, private: &TokenStream) -> Option<TokenStream> {
        let Operation { one_way, shape, output, .. } = self.operation;
        let coder = self.reply_coder();
        let make = match shape {
            Shape::Protobuf => protobuf_coder(private, output),
            _ => quote!(#private::serde_coder::<#output>()),
        };
        (!one_way).then(|| quote!(const #coder: #private::Coder<#output> = #make;))
    }

    /// Tokens that serve both as an expression that builds the body and as a pattern that unpacks it.
    pub(crate) fn value(&self) -> TokenStream {
        let parameters = self.operation.parameters.iter().map(|parameter| &parameter.name);
        let arguments = self.arguments();
        match self.operation.shape {
            Shape::Object => quote!(#arguments { #(#parameters),* }),
            Shape::Whole | Shape::Protobuf => quote!(#(#parameters)*),
        }
    }

    /// Defines the coder. No other generated code puts a trait bound on a parameter's type, so the
    /// compiler reports a missing trait once.
    pub(crate) fn definition(&self, private: &TokenStream) -> TokenStream {
        if self.operation.shape == Shape::Object {
            return self.object(private);
        }
        let (coder, ty) = (self.coder(), &self.operation.parameters[0].ty);
        let make = match self.operation.shape {
            Shape::Protobuf => protobuf_coder(private, ty),
            _ => quote!(#private::serde_coder::<#ty>()),
        };
        quote!(const #coder: #private::Coder<#ty> = #make;)
    }

    /// Defines a struct of the parameters, and its coder. The struct is generic over their types, since
    /// serde's derives would otherwise report an unsuitable type many times. A parameter with a serde
    /// attribute keeps its real type, which the attribute may need.
    fn object(&self, private: &TokenStream) -> TokenStream {
        let (mut generics, mut types, mut fields) = (Vec::new(), Vec::new(), Vec::new());
        for parameter in &self.operation.parameters {
            let (serde, name) = (&parameter.serde, &parameter.name);
            let mut ty = parameter.ty.to_token_stream();
            if serde.is_empty() {
                let generic = format_ident!("__P{}", generics.len());
                types.push(std::mem::replace(&mut ty, generic.to_token_stream()));
                generics.push(generic);
            }
            fields.push(quote!(#(#serde)* #name: #ty));
        }
        let (coder, arguments, wire_name) = (self.coder(), self.arguments(), &self.operation.name);
        let serde_path = quote!(#private::serde).to_string();
        quote! {
            #[derive(#private::serde::Serialize, #private::serde::Deserialize)]
            #[serde(crate = #serde_path, rename = #wire_name, expecting = "an object of arguments")]
            struct #arguments<#(#generics),*> { #(#fields),* }

            const #coder: #private::Coder<#arguments<#(#types),*>> = {
                const fn __coder<#(#generics: #private::Parameter),*>()
                    -> #private::Coder<#arguments<#(#generics),*>>
                {
                    #private::serde_coder()
                }
                __coder::<#(#types),*>()
            };
        }
    }

    fn arguments(&self) -> Ident {
        format_ident!("__Arguments{}", self.index)
    }
}

/// A coder that calls the program's own `prost`, whichever version that is.
fn protobuf_coder(private: &TokenStream, ty: &impl ToTokens) -> TokenStream {
    quote! {{
        #[diagnostic::on_unimplemented(
            message = "`{Self}` is not a Protobuf message",
            label = "`#[body(protobuf)]` needs a `prost::Message`"
        )]
        trait __Prost: ::prost::Message + ::core::default::Default {}
        #[diagnostic::do_not_recommend]
        impl<__T: ::prost::Message + ::core::default::Default> __Prost for __T {}

        struct __Format<__T>(__T);
        impl<__T: __Prost> #private::Protobuf for __Format<__T> {
            type Value = __T;

            fn encode(value: &__T) -> ::std::vec::Vec<u8> {
                ::prost::Message::encode_to_vec(value)
            }

            fn decode(bytes: &[u8]) -> ::core::result::Result<__T, #private::BoxError> {
                ::core::result::Result::Ok(<__T as ::prost::Message>::decode(bytes)?)
            }
        }

        const fn __coder<__T: __Prost>() -> #private::Coder<__T> {
            #private::protobuf_coder::<__Format<__T>>()
        }
        __coder::<#ty>()
    }}
}
