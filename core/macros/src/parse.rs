//! Reads and checks a contract's trait.

use proc_macro2::{Group, TokenStream};
use quote::ToTokens;
use syn::{
    Attribute, Error, FnArg, GenericArgument, Ident, ItemTrait, LitStr, Meta, Pat, PatType, Path,
    PathArguments, Result, ReturnType, Safety, Signature, TraitItem, TraitItemFn, Type,
    ext::IdentExt, parse::Parser, parse_quote, token::Paren,
};

/// The longest operation name that every broker can carry.
const MAX_NAME_BYTES: usize = 255;

pub(crate) struct Contract {
    pub(crate) krate: Path,
    pub(crate) name: String,
    pub(crate) namespace: Option<LitStr>,
    pub(crate) version: Option<LitStr>,
    /// The tokens inside the option `wcf(..)`, if the contract has that option.
    pub(crate) wcf: Option<TokenStream>,
    pub(crate) docs: Vec<Attribute>,
    pub(crate) operations: Vec<Operation>,
}

pub(crate) struct Operation {
    pub(crate) method: Ident,
    pub(crate) docs: Vec<Attribute>,
    pub(crate) deprecated: Option<Attribute>,
    pub(crate) wcf: Vec<Attribute>,
    /// The name on the wire, which begins with the contract's, as in `Orders.place`.
    pub(crate) name: String,
    pub(crate) one_way: bool,
    pub(crate) default: bool,
    pub(crate) faults: Vec<Path>,
    pub(crate) policy: Option<LitStr>,
    pub(crate) starts_session: bool,
    pub(crate) ends_session: bool,
    pub(crate) takes_context: bool,
    pub(crate) parameters: Vec<Parameter>,
    pub(crate) shape: Shape,
    /// The method's return type, as it is written.
    pub(crate) result: Type,
    /// The `T` of the method's `Result<T, Fault>`.
    pub(crate) output: Type,
}

pub(crate) struct Parameter {
    pub(crate) name: Ident,
    pub(crate) ty: Type,
    pub(crate) serde: Vec<Attribute>,
    pub(crate) wcf: Vec<Attribute>,
}

/// How the parameters make up the body.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shape {
    /// The body is an object with a field for each parameter.
    Object,
    /// `#[body]`: the body is the only parameter.
    Whole,
    /// `#[body(protobuf)]`: the body is the only parameter, in Protobuf.
    Protobuf,
}

pub(crate) fn contract(options: TokenStream, item: &ItemTrait) -> Result<Contract> {
    let mut contract = Contract {
        krate: parse_quote!(::wirecall),
        name: item.ident.unraw().to_string(),
        namespace: None,
        version: None,
        wcf: None,
        docs: attributes_named(&item.attrs, "doc").cloned().collect(),
        operations: Vec::new(),
    };
    let read_option = syn::meta::parser(|meta| {
        if meta.path.is_ident("name") {
            contract.name = wire_name(&meta.value()?.parse()?)?;
        } else if meta.path.is_ident("namespace") {
            contract.namespace = Some(meta.value()?.parse()?);
        } else if meta.path.is_ident("version") {
            contract.version = Some(meta.value()?.parse()?);
        } else if meta.path.is_ident("crate") {
            contract.krate = meta.value()?.parse()?;
        } else if meta.path.is_ident("wcf") {
            let inside = meta.input.peek(Paren).then(|| meta.input.parse::<Group>()).transpose()?;
            contract.wcf = Some(inside.map(|group| group.stream()).unwrap_or_default());
        } else {
            return Err(meta.error("expected `name`, `namespace`, `version`, `wcf` or `crate`"));
        }
        Ok(())
    });
    read_option.parse2(options)?;
    ensure(item.generics.params.is_empty(), &item.generics, "a contract cannot be generic")?;
    ensure(!item.items.is_empty(), &item.ident, "a contract needs at least one operation")?;

    let mut errors = Vec::new();
    for member in &item.items {
        let operation = match member {
            TraitItem::Fn(method) => operation(&contract, method),
            other => Err(Error::new_spanned(other, "a contract holds only `async fn` operations")),
        };
        match operation {
            Ok(operation) => contract.operations.push(operation),
            Err(error) => errors.push(error),
        }
    }
    let combined = errors.into_iter().reduce(|mut all, error| {
        all.combine(error);
        all
    });
    combined.map_or(Ok(contract), Err)
}

fn operation(contract: &Contract, method: &TraitItemFn) -> Result<Operation> {
    let signature = &method.sig;
    check_signature(signature)?;
    if let Some(body) = &method.default {
        return Err(Error::new_spanned(body, "an operation cannot have a default body"));
    }
    let (result, output) = result_and_output(signature)?;
    let mut operation = Operation {
        method: signature.ident.clone(),
        docs: attributes_named(&method.attrs, "doc").cloned().collect(),
        deprecated: attributes_named(&method.attrs, "deprecated").next().cloned(),
        wcf: attributes_named(&method.attrs, "wcf").cloned().collect(),
        name: signature.ident.unraw().to_string(),
        one_way: false,
        default: false,
        faults: Vec::new(),
        policy: None,
        starts_session: false,
        ends_session: false,
        takes_context: false,
        parameters: Vec::new(),
        shape: Shape::Object,
        result,
        output,
    };
    read_direction(&mut operation, &method.attrs)?;
    read_parameters(&mut operation, signature)?;
    check_wcf(contract, &operation)?;
    operation.name = format!("{}.{}", contract.name, operation.name);

    let (name, ident, others) = (&operation.name, &signature.ident, &contract.operations);
    let unit = matches!(&operation.output, Type::Tuple(tuple) if tuple.elems.is_empty());
    let no_reply = "a one-way operation has no reply, so it returns `Result<(), Fault>`";
    ensure(unit || !operation.one_way, &operation.output, no_reply)?;
    ensure(name.len() <= MAX_NAME_BYTES, ident, "the name on the wire is longer than 255 bytes")?;
    let taken = others.iter().any(|other| other.name == *name);
    ensure(!taken, ident, &format!("another operation is named `{name}` on the wire"))?;
    let second_default = operation.default && others.iter().any(|other| other.default);
    ensure(!second_default, ident, "a contract can have only one default operation")?;
    Ok(operation)
}

fn check_wcf(contract: &Contract, operation: &Operation) -> Result<()> {
    if contract.wcf.is_some() {
        let why = "SOAP cannot carry Protobuf; move this operation to a contract without `wcf`";
        return ensure(operation.shape != Shape::Protobuf, &operation.method, why);
    }
    let mut all = operation.parameters.iter().map(|it| &it.wcf).chain([&operation.wcf]);
    all.try_for_each(|attributes| {
        forbid_attributes(attributes, &["wcf"], "this needs `#[contract(wcf)]`")
    })
}

fn check_signature(signature: &Signature) -> Result<()> {
    let ident = &signature.ident;
    ensure(signature.asyncness.is_some(), signature.fn_token, "an operation must be `async`")?;
    let safe = !matches!(signature.safety, Safety::Unsafe(_));
    ensure(safe, &signature.safety, "an operation cannot be `unsafe`")?;
    let generics = &signature.generics;
    ensure(generics.params.is_empty(), generics, "an operation cannot be generic")?;
    let clash = "the client has its own `connect`; use another name here, and keep the name on \
                 the wire with `#[one_way(name = \"connect\")]`";
    ensure(ident.unraw() != "connect", ident, clash)?;

    let shared = "an operation takes `&self`, since calls run at once; keep what changes in a \
                  `Mutex` or an atomic";
    match signature.inputs.first() {
        Some(FnArg::Receiver(receiver)) => {
            let plain: syn::Receiver = parse_quote!(&self);
            let same =
                receiver.to_token_stream().to_string() == plain.to_token_stream().to_string();
            ensure(same, receiver, shared)
        }
        _ => Err(Error::new_spanned(ident, "an operation takes `&self` first")),
    }
}

fn read_direction(operation: &mut Operation, attributes: &[Attribute]) -> Result<()> {
    forbid_attributes(attributes, &["cfg"], "an operation cannot be conditional")?;
    forbid_attributes(attributes, &["body", "serde"], "this attribute goes on a parameter")?;
    let mut directions =
        attributes_named(attributes, "one_way").chain(attributes_named(attributes, "two_way"));
    let Some(attribute) = directions.next() else { return Ok(()) };
    if let Some(second) = directions.next() {
        return Err(Error::new_spanned(second, "an operation has one direction"));
    }
    operation.one_way = attribute.path().is_ident("one_way");
    if matches!(attribute.meta, Meta::Path(_)) {
        return Ok(());
    }
    attribute.parse_nested_meta(|meta| {
        if meta.path.is_ident("name") {
            operation.name = wire_name(&meta.value()?.parse()?)?;
        } else if meta.path.is_ident("default") && operation.one_way {
            operation.default = true;
        } else if meta.path.is_ident("fault") && !operation.one_way {
            let fault: Path = meta.value()?.parse()?;
            let is_taken = operation.faults.iter().any(|it| fault_name(it) == fault_name(&fault));
            ensure(!is_taken, &fault, "another fault of this operation has this name")?;
            operation.faults.push(fault);
        } else if meta.path.is_ident("policy") {
            let policy = meta.value()?.parse()?;
            ensure(operation.policy.is_none(), &policy, "an operation has one policy")?;
            operation.policy = Some(policy);
        } else if meta.path.is_ident("starts_session") {
            operation.starts_session = true;
        } else if meta.path.is_ident("ends_session") {
            operation.ends_session = true;
        } else {
            let own = if operation.one_way { "default" } else { "fault" };
            let all = format!("`name`, `{own}`, `policy`, `starts_session` or `ends_session`");
            return Err(meta.error(format!("expected {all}")));
        }
        Ok(())
    })
}

/// What a declared fault is called on the wire.
pub(crate) fn fault_name(fault: &Path) -> String {
    fault.segments.last().map(|last| last.ident.unraw().to_string()).unwrap_or_default()
}

fn read_parameters(operation: &mut Operation, signature: &Signature) -> Result<()> {
    let mut body = None;
    for (place, input) in signature.inputs.iter().skip(1).enumerate() {
        let FnArg::Typed(PatType { attrs, pat, ty, .. }) = input else { continue };
        forbid_attributes(attrs, &["cfg"], "a parameter cannot be conditional")?;
        forbid_attributes(attrs, &["one_way", "two_way"], "this attribute goes on the operation")?;
        if is_context(ty) {
            ensure(place == 0, ty, "`&Context` must come right after `&self`")?;
            forbid_attributes(
                attrs,
                &["body", "serde", "wcf"],
                "the context is no part of the body",
            )?;
            operation.takes_context = true;
            continue;
        }
        let owned = "a parameter must be a concrete, owned type, such as `String` or `Vec<u8>`";
        ensure(is_owned(ty), ty, owned)?;
        let Pat::Ident(pattern) = &**pat else {
            return Err(Error::new_spanned(
                pat,
                "a parameter needs a name, which goes on the wire",
            ));
        };
        for attribute in attributes_named(attrs, "body") {
            operation.shape = shape(attribute)?;
            body = Some(attribute);
        }
        let serde = attributes_named(attrs, "serde").cloned().collect();
        operation.parameters.push(Parameter {
            name: pattern.ident.clone(),
            ty: (**ty).clone(),
            serde,
            wcf: attributes_named(attrs, "wcf").cloned().collect(),
        });
    }
    let Some(body) = body else { return Ok(()) };
    let [only] = &operation.parameters[..] else {
        return Err(Error::new_spanned(body, "`#[body]` must be on the only parameter"));
    };
    forbid_attributes(&only.serde, &["serde"], "with `#[body]`, serde's attributes go on the type")
}

fn shape(body: &Attribute) -> Result<Shape> {
    if matches!(body.meta, Meta::Path(_)) {
        return Ok(Shape::Whole);
    }
    let format: Ident = body.parse_args()?;
    ensure(format == "protobuf", &format, "expected `protobuf`")?;
    Ok(Shape::Protobuf)
}

fn is_context(ty: &Type) -> bool {
    let Type::Reference(reference) = ungroup(ty) else { return false };
    let Type::Path(path) = ungroup(&reference.elem) else { return false };
    let named_so = path.path.segments.last().is_some_and(|last| last.ident == "Context");
    named_so && reference.mutability.is_none()
}

/// Whether a worker could make the type from a body, and a client could name it.
fn is_owned(ty: &Type) -> bool {
    let owned_argument = |argument: &GenericArgument| match argument {
        GenericArgument::Lifetime(lifetime) => lifetime.ident == "static",
        GenericArgument::Type(ty) => is_owned(ty),
        _ => true,
    };
    match ungroup(ty) {
        Type::Reference(_) | Type::ImplTrait(_) => false,
        Type::Array(array) => is_owned(&array.elem),
        Type::Tuple(tuple) => tuple.elems.iter().all(is_owned),
        Type::Path(path) => path.path.segments.iter().all(|segment| match &segment.arguments {
            PathArguments::AngleBracketed(generics) => generics.args.iter().all(owned_argument),
            _ => segment.ident != "Self",
        }),
        _ => true,
    }
}

/// Looks through the invisible brackets that `macro_rules!` puts around a `$ty`.
fn ungroup(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => ungroup(&group.elem),
        _ => ty,
    }
}

fn result_and_output(signature: &Signature) -> Result<(Type, Type)> {
    const EXPECTED: &str = "an operation returns `Result<_, Fault>`";
    let ReturnType::Type(_, ty) = &signature.output else {
        return Err(Error::new_spanned(&signature.ident, EXPECTED));
    };
    if let Type::Path(path) = ungroup(ty)
        && let Some(last) = path.path.segments.last().filter(|last| last.ident == "Result")
        && let PathArguments::AngleBracketed(generics) = &last.arguments
        && let Some(GenericArgument::Type(output)) = generics.args.first()
    {
        return Ok(((**ty).clone(), ungroup(output).clone()));
    }
    Err(Error::new_spanned(ty, EXPECTED))
}

fn wire_name(literal: &LitStr) -> Result<String> {
    let name = literal.value();
    let plain = !name.is_empty() && !name.contains(|c: char| c.is_whitespace() || c.is_control());
    ensure(plain, literal, "a name on the wire cannot be empty or hold white space")?;
    Ok(name)
}

fn attributes_named<'a>(
    attributes: &'a [Attribute],
    name: &'a str,
) -> impl Iterator<Item = &'a Attribute> {
    attributes.iter().filter(move |attribute| attribute.path().is_ident(name))
}

/// Fails if one of `names` is among the attributes. An attribute in the wrong place would otherwise be
/// dropped silently.
fn forbid_attributes(attributes: &[Attribute], names: &[&str], why: &str) -> Result<()> {
    let found = names.iter().find_map(|name| attributes_named(attributes, name).next());
    found.map_or(Ok(()), |attribute| Err(Error::new_spanned(attribute, why)))
}

fn ensure(condition: bool, tokens: impl ToTokens, otherwise: &str) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::new_spanned(tokens, otherwise)) }
}
