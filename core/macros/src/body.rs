//! Writes what turns an operation's parameters into a body, and back.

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
    /// The name of the constant that encodes and decodes it.
    pub(crate) fn coder(&self) -> Ident {
        format_ident!("__CODER{}", self.index)
    }

    /// The same for its reply.
    pub(crate) fn reply_coder(&self) -> Ident {
        format_ident!("__REPLY{}", self.index)
    }

    /// Defines the coder of a two-way operation's reply, which is Protobuf if its body is.
    pub(crate) fn reply_definition(&self, private: &TokenStream) -> Option<TokenStream> {
        let Operation { one_way, shape, output, .. } = self.operation;
        let make =
            if *shape == Shape::Protobuf { quote!(protobuf_coder) } else { quote!(serde_coder) };
        let coder = self.reply_coder();
        (!one_way)
            .then(|| quote!(const #coder: #private::Coder<#output> = #private::#make::<#output>();))
    }

    /// The body as a pattern or an expression: they are written alike.
    pub(crate) fn value(&self) -> TokenStream {
        let parameters = self.operation.parameters.iter().map(|parameter| &parameter.name);
        let arguments = self.arguments();
        match self.operation.shape {
            Shape::Object => quote!(#arguments { #(#parameters),* }),
            Shape::Whole | Shape::Protobuf => quote!(#(#parameters)*),
        }
    }

    /// Defines the coder. Nothing else asks a trait of a parameter's type, so one that is missing
    /// is reported once.
    pub(crate) fn definition(&self, private: &TokenStream) -> TokenStream {
        let make = match self.operation.shape {
            Shape::Object => return self.object(private),
            Shape::Whole => quote!(serde_coder),
            Shape::Protobuf => quote!(protobuf_coder),
        };
        let (coder, ty) = (self.coder(), &self.operation.parameters[0].ty);
        quote!(const #coder: #private::Coder<#ty> = #private::#make::<#ty>();)
    }

    /// A struct of the parameters. It is generic over their types, as the derives would otherwise
    /// report a wrong one many times, except where a serde attribute may need the real type.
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
