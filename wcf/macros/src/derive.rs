//! The `DataContract` derive, which describes a type as a `Shape` constant.

use proc_macro2::TokenStream;
use quote::quote;
use serde_derive_internals::{
    ast::{Container, Data, Field, Style, Variant},
    attr::TagType,
};
use syn::{Error, Result, Type, ext::IdentExt, parse_quote};

use crate::{
    member::{Member, is_renamed, lazy_shape, serde_name},
    naming,
    options::Options,
};

const NAMING: [&str; 4] = ["crate=", "name=", "namespace=", "clr_namespace="];

struct Derive<'a> {
    container: &'a Container<'a>,
    options: Options,
    wcf: TokenStream,
    private: TokenStream,
}

pub(crate) fn expand(container: &Container<'_>) -> Result<TokenStream> {
    let attrs = &container.attrs;
    let converted = attrs.type_into().or(attrs.type_try_from()).or(attrs.type_from());
    let transparent = container.data.all_fields().find(|field| field.attrs.transparent());
    let with_options = |more: &[&'static str]| Derive::new(container, &[&NAMING, more].concat());
    let newtype = || with_options(&["item=", "key=", "value=", "flags"]);
    match (&container.data, converted, transparent) {
        (data, Some(other), _) => {
            // Serde sees only the fields of the type that this one converts to, so `#[wcf]` on a
            // field is an error.
            let read =
                |field: &Field<'_>| Options::read(&field.original.attrs, "wcf", &[]).map(drop);
            data.all_fields().try_for_each(read)?;
            newtype()?.newtype(other)
        }
        (Data::Struct(Style::Newtype, fields), ..) => newtype()?.wrapper(&fields[0]),
        (.., Some(field)) => newtype()?.wrapper(field),
        (Data::Struct(Style::Tuple, _), ..) => {
            Err(Error::new_spanned(&container.ident, "a data contract's members need names"))
        }
        (Data::Struct(_, fields), ..) => with_options(&["value_type"])?.class(fields),
        (Data::Enum(variants), ..) if variants.iter().all(|it| matches!(it.style, Style::Unit)) => {
            with_options(&[])?.plain_enum(variants)
        }
        (Data::Enum(variants), ..) => {
            Derive::new(container, &["crate=", "base="])?.known_types(variants)
        }
    }
}

impl<'a> Derive<'a> {
    fn new(container: &'a Container<'a>, allowed: &[&'static str]) -> Result<Self> {
        let options = Options::read(&container.original.attrs, "wcf", allowed)?;
        let wcf =
            options.krate.as_ref().map_or_else(|| quote!(::wirecall::wcf), |path| quote!(#path));
        Ok(Self { container, options, private: quote!(#wcf::__private), wcf })
    }

    fn error<T>(&self, why: &str) -> Result<T> {
        Err(Error::new_spanned(&self.container.ident, why))
    }

    fn implement(&self, shape: TokenStream) -> TokenStream {
        let Self { container: Container { ident, generics, .. }, wcf, private, .. } = self;
        let mut generics = (*generics).clone();
        generics.type_params_mut().for_each(|it| it.bounds.push(parse_quote!(#wcf::DataContract)));
        let (parameters, arguments, clause) = generics.split_for_impl();
        quote! {
            #[automatically_derived]
            impl #parameters #wcf::DataContract for #ident #arguments #clause {
                const SHAPE: &'static #private::Shape = #shape;
            }
        }
    }

    /// Implements `DataContract` for a type that has a name of its own. `kind` names both the
    /// variant of `Shape` and its struct.
    fn named(&self, kind: TokenStream, fields: TokenStream) -> Result<TokenStream> {
        let Self { container, options, wcf, private } = self;
        let namespace = self.namespace()?;
        let arguments: Vec<_> = container.generics.type_params().map(|it| &it.ident).collect();
        let rust_name = match is_renamed(&container.original.attrs) {
            true => naming::xml(&serde_name(container.attrs.name(), &container.ident)?),
            false => container.ident.unraw().to_string(),
        };
        let pattern = match options.text("name") {
            Some(name) if arguments.is_empty() => naming::xml(name),
            Some(pattern) => pattern.to_owned(),
            None if arguments.is_empty() => rust_name,
            None => {
                let placeholders: String =
                    (0..arguments.len()).map(|index| format!("{{{index}}}")).collect();
                format!("{rust_name}Of{placeholders}{{#}}")
            }
        };
        Ok(self.implement(quote! {
            &#private::Shape::#kind(#private::#kind {
                name: #private::TypeName {
                    pattern: #pattern,
                    namespace: #namespace,
                    arguments: &[#(<#arguments as #wcf::DataContract>::SHAPE),*],
                },
                #fields
            })
        }))
    }

    /// The namespace has no default, since .NET silently drops members that are in the wrong
    /// namespace.
    fn namespace(&self) -> Result<&str> {
        let why = "name the C# namespace with `#[wcf(clr_namespace = \"Shop.Orders\")]`, or the \
                   data contract's own with `#[wcf(namespace = \"..\")]`";
        self.options.text("namespace").map_or_else(|| self.error(why), Ok)
    }

    fn wrapper(&self, field: &Field<'_>) -> Result<TokenStream> {
        let as_type = Options::read(&field.original.attrs, "wcf", &["as="])?.as_type;
        self.newtype(as_type.as_ref().unwrap_or(field.ty))
    }

    fn newtype(&self, inner: &Type) -> Result<TokenStream> {
        let Self { options, wcf, private, .. } = self;
        if options.has("flags") {
            let renamed = options.renamed_flags.iter().map(|(flag, name)| quote!((#flag, #name)));
            let fields = quote!(all: #private::flags_of::<Self>, renamed: &[#(#renamed),*]);
            return self.named(quote!(Flags), fields);
        }
        if ["name", "namespace", "item", "key", "value"]
            .iter()
            .all(|key| options.text(key).is_none())
        {
            return Ok(self.implement(quote!(<#inner as #wcf::DataContract>::SHAPE)));
        }
        let [item, key, value] =
            ["item", "key", "value"].map(|key| optional(options.text(key).map(naming::xml)));
        let inner = lazy_shape(private, inner);
        self.named(quote!(Renamed), quote!(inner: #inner, item: #item, key: #key, value: #value))
    }

    fn class(&self, fields: &[Field<'_>]) -> Result<TokenStream> {
        let Self { container, options, private, .. } = self;
        let all = Member::all(fields, &["name=", "order=", "as=", "base", "weak"], naming::pascal)?;
        let (bases, mut members): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|it| it.options.has("base"));
        if let Some(second) = bases.get(1) {
            return Err(Error::new_spanned(second.field.original, "a class has only one base"));
        }
        let base = optional(bases.first().map(|base| {
            let field = optional((!base.field.attrs.flatten()).then_some(&base.serde_name));
            let shape = base.shape(private);
            quote!(#private::Base { field: #field, shape: #shape })
        }));
        Member::sort(&mut members, self.namespace()?);
        let (namespace, all_default) = (self.namespace()?, !container.attrs.default().is_none());
        let members = members.iter().map(|member| member.describe(private, namespace, all_default));
        let is_value_type = options.has("value_type");
        let fields = quote!(is_value_type: #is_value_type, base: #base, members: &[#(#members),*]);
        self.named(quote!(Class), fields)
    }

    fn plain_enum(&self, variants: &[Variant<'_>]) -> Result<TokenStream> {
        if !matches!(self.container.attrs.tag(), TagType::External) {
            return self.error("an enum of plain variants cannot have a serde tag");
        }
        let (mut values, mut other) = (Vec::new(), None);
        for Variant { ident, attrs, original, .. } in variants {
            let variant = serde_name(attrs.name(), ident)?;
            let rust_name = if is_renamed(&original.attrs) {
                variant.clone()
            } else {
                ident.unraw().to_string()
            };
            let options = Options::read(&original.attrs, "wcf", &["name="])?;
            let name =
                options.text("name").map_or_else(|| naming::pascal(&rust_name), String::from);
            values.push(quote!((#variant, #name)));
            other = other.or(attrs.other().then_some(variant));
        }
        let other = optional(other);
        self.named(quote!(Enum), quote!(values: &[#(#values),*], other: #other))
    }

    fn known_types(&self, variants: &[Variant<'_>]) -> Result<TokenStream> {
        let Self { container, options, private, .. } = self;
        let is_untagged = variants.iter().any(|variant| variant.attrs.untagged());
        let tag = match container.attrs.tag() {
            TagType::External if !is_untagged => optional(None::<&str>),
            TagType::Internal { tag } if !is_untagged => optional(Some(tag)),
            _ => {
                return self.error(
                    "known types need serde's usual form, or `#[serde(tag = \"..\")]` alone",
                );
            }
        };
        let variants = variants.iter().map(|Variant { ident, attrs, style, fields, original }| {
            let (Style::Newtype, [field]) = (style, &fields[..]) else {
                let why = "each variant holds one known type, as in `Dog(Dog)`, or else none does";
                return Err(Error::new_spanned(ident, why));
            };
            Options::read(&original.attrs, "wcf", &[])?;
            let as_type = Options::read(&field.original.attrs, "wcf", &["as="])?.as_type;
            let shape = lazy_shape(private, as_type.as_ref().unwrap_or(field.ty));
            serde_name(attrs.name(), ident).map(|name| quote!((#name, #shape)))
        });
        let variants = variants.collect::<Result<Vec<_>>>()?;
        let declared = optional(options.base.as_ref().map(|base| lazy_shape(private, base)));
        Ok(self.implement(quote! {
            &#private::Shape::KnownTypes(#private::KnownTypes {
                declared: #declared, tag: #tag, variants: &[#(#variants),*],
            })
        }))
    }
}

pub(crate) fn optional(value: Option<impl quote::ToTokens>) -> TokenStream {
    match value {
        Some(value) => quote!(::core::option::Option::Some(#value)),
        None => quote!(::core::option::Option::None),
    }
}
