//! A struct's field or an operation's parameter, as an XML element.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use serde_derive_internals::{ast::Field, name::MultiName};
use syn::{
    Attribute, Error, Meta, Result, Token, Type, ext::IdentExt, punctuated::Punctuated,
    spanned::Spanned,
};

use crate::{naming, options::Options};

pub(crate) struct Member<'a> {
    pub(crate) options: Options,
    pub(crate) field: &'a Field<'a>,
    pub(crate) serde_name: String,
    name: String,
}

impl<'a> Member<'a> {
    /// Reads every field that serde does not skip in both directions. `convert_case` makes a
    /// default .NET name.
    pub(crate) fn all(
        fields: &'a [Field<'a>],
        allowed: &[&'static str],
        convert_case: fn(&str) -> String,
    ) -> Result<Vec<Self>> {
        let kept = fields
            .iter()
            .filter(|it| !(it.attrs.skip_serializing() && it.attrs.skip_deserializing()));
        let read = |field: &'a Field<'a>| {
            let options = Options::read(&field.original.attrs, "wcf", allowed)?;
            if field.attrs.flatten() && !options.has("base") {
                let why = "only a base class can be flattened, and that needs `#[wcf(base)]`";
                return Err(Error::new_spanned(field.original, why));
            }
            let serde_name = serde_name(field.attrs.name(), field.original)?;
            let rust_name = field.original.ident.as_ref().map(|ident| ident.unraw().to_string());
            let rust_name = rust_name.filter(|_| !is_renamed(&field.original.attrs));
            let default = || convert_case(rust_name.as_ref().unwrap_or(&serde_name));
            let name = naming::xml(&options.text("name").map_or_else(default, String::from));
            Ok(Self { options, field, serde_name, name })
        };
        let members: Vec<_> = kept.map(read).collect::<Result<_>>()?;
        for (index, member) in members.iter().enumerate() {
            if members[..index].iter().any(|other| other.identity() == member.identity()) {
                let why = format!("another one is called `{}` in .NET", member.name);
                return Err(Error::new_spanned(member.field.original, why));
            }
        }
        Ok(members)
    }

    fn identity(&self) -> (&str, Option<&str>, [bool; 2]) {
        let Self { name, options, .. } = self;
        (name, options.text("namespace"), ["header", "base"].map(|switch| options.has(switch)))
    }

    /// Sorts members as .NET does: those with no `order` first, and ties by the UTF-16 code units
    /// of the namespace and then the name.
    pub(crate) fn sort(members: &mut [Self], namespace: &str) {
        members.sort_by_cached_key(|Self { options, name, .. }| {
            let names = [options.text("namespace").unwrap_or(namespace), name];
            (options.order, names.map(|name| name.encode_utf16().collect::<Vec<_>>()))
        });
    }

    pub(crate) fn shape(&self, private: &TokenStream) -> TokenStream {
        lazy_shape(private, self.options.as_type.as_ref().unwrap_or(self.field.ty))
    }

    pub(crate) fn describe(
        &self,
        private: &TokenStream,
        namespace: &str,
        all_default: bool,
    ) -> TokenStream {
        let Self { options, field, serde_name, name } = self;
        let (namespace, shape) =
            (options.text("namespace").unwrap_or(namespace), self.shape(private));
        let has_default = all_default || !field.attrs.default().is_none();
        let (is_weak, must_understand) = (options.has("weak"), options.has("must_understand"));
        quote! {
            #private::Member {
                field: #serde_name, name: #name, namespace: #namespace, shape: #shape,
                has_default: #has_default, is_weak: #is_weak, must_understand: #must_understand,
            }
        }
    }
}

pub(crate) fn lazy_shape(private: &TokenStream, ty: &Type) -> TokenStream {
    quote_spanned!(ty.span()=> #private::shape_of::<#ty>)
}

pub(crate) fn serde_name(name: &MultiName, at: impl ToTokens) -> Result<String> {
    if name.serialize_name() != name.deserialize_name() {
        return Err(Error::new_spanned(at, "it needs one serde name for both directions"));
    }
    Ok(name.serialize_name().value.clone())
}

/// Whether the item has its own `#[serde(rename)]`. `rename_all` does not count, since it is a JSON
/// convention and says nothing about C#.
pub(crate) fn is_renamed(attributes: &[Attribute]) -> bool {
    let lists = attributes.iter().filter(|attribute| attribute.path().is_ident("serde"));
    let items = lists
        .filter_map(|it| it.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated).ok());
    items.flatten().any(|meta| meta.path().is_ident("rename"))
}
