//! Generates WSDL 1.1 in one document, with a SOAP 1.1 and a SOAP 1.2 port for each contract.

mod schemas;
mod tree;

use schemas::Schemas;
use tree::{Node, node};
use wirecall_core::__private::{self as core, Contract, EnvelopeInfo};

use crate::{
    data::{name::Name, shape::Member},
    fault::FaultLayout,
    operation::Operation,
};

const NAMESPACES: [(&str, &str); 6] = [
    ("wsdl", "http://schemas.xmlsoap.org/wsdl/"),
    ("soap", "http://schemas.xmlsoap.org/wsdl/soap/"),
    ("soap12", "http://schemas.xmlsoap.org/wsdl/soap12/"),
    ("wsaw", "http://www.w3.org/2006/05/addressing/wsdl"),
    ("wsp", "http://schemas.xmlsoap.org/ws/2004/09/policy"),
    ("wsu", "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-utility-1.0.xsd"),
];

/// The elements of one version of SOAP's binding.
struct Version {
    name: &'static str,
    has_addressing: bool,
    binding: &'static str,
    operation: &'static str,
    body: &'static str,
    header: &'static str,
    fault: &'static str,
    address: &'static str,
}

macro_rules! version {
    ($name:literal, $prefix:literal, $has_addressing:literal) => {
        Version {
            name: $name,
            has_addressing: $has_addressing,
            binding: concat!($prefix, ":binding"),
            operation: concat!($prefix, ":operation"),
            body: concat!($prefix, ":body"),
            header: concat!($prefix, ":header"),
            fault: concat!($prefix, ":fault"),
            address: concat!($prefix, ":address"),
        }
    };
}

const VERSIONS: [Version; 2] =
    [version!("BasicHttpBinding", "soap", false), version!("Soap12Binding", "soap12", true)];

/// An operation's messages.
struct Exchange {
    request: &'static Operation,
    reply: Option<&'static Operation>,
    /// The declared faults, each with its name in the WSDL.
    faults: Vec<(String, &'static FaultLayout)>,
}

fn layout<T: 'static>(envelope: Option<&EnvelopeInfo>) -> Option<&'static T> {
    envelope?.layout.downcast_ref()
}

/// Generates the WSDL of the WCF contracts among `contracts`, as served at `address`.
pub fn describe(
    contracts: impl Iterator<Item = &'static Contract>,
    address: &str,
) -> Result<String, String> {
    let exchanges = |it: &Contract| Vec::from_iter(it.operations.iter().filter_map(Exchange::of));
    let contracts = Vec::from_iter(contracts.map(exchanges).filter(|it| !it.is_empty()));
    let first = contracts.first().ok_or("a WSDL needs `#[contract(wcf)]`")?[0].request;
    let name = first.contract.strip_prefix('I').filter(|it| it.starts_with(char::is_uppercase));
    let name = format!("{}Service", name.unwrap_or(first.contract));
    let namespace =
        if first.namespace.is_empty() { "http://tempuri.org/" } else { first.namespace };

    let mut schemas = Schemas::default();
    let messages =
        Vec::from_iter(contracts.iter().flatten().flat_map(|it| it.messages(&mut schemas)));
    if let Some(name) = &schemas.conflict {
        return Err(format!(
            "two messages define {name} differently; give one contract another namespace"
        ));
    }
    let port_types = contracts.iter().map(|all| {
        node("wsdl:portType")
            .named(all[0].request.contract)
            .with_all(all.iter().map(Exchange::port_type_operation))
    });
    let pairs = || contracts.iter().flat_map(|all| VERSIONS.iter().map(move |it| (all, it)));
    let ports = pairs().map(|(all, version)| {
        let name = version.name_for(all);
        let address = node(version.address).set("location", address);
        node("wsdl:port").set("binding", format!("tns:{name}")).named(name).with(address)
    });
    let policy = node("wsp:ExactlyOne").with(node("wsp:All").with(node("wsaw:UsingAddressing")));

    let root = node("wsdl:definitions").named(&name).set("targetNamespace", namespace);
    let prefixes = NAMESPACES.into_iter().chain([("tns", namespace)]);
    let root = prefixes.fold(root, |root, (prefix, uri)| root.set(format!("xmlns:{prefix}"), uri));
    let root = (schemas.declare(root))
        .with(node("wsp:Policy").set("wsu:Id", "Addressing").with(policy))
        .with(node("wsdl:types").with_all(schemas.take()))
        .with_all(messages)
        .with_all(port_types)
        .with_all(pairs().map(|(all, version)| version.bind(all)))
        .with(node("wsdl:service").named(name).with_all(ports));
    Ok(format!(r#"<?xml version="1.0" encoding="utf-8"?>{}"#, root.to_xml()))
}

impl Exchange {
    fn of(operation: &core::Operation) -> Option<Self> {
        let fault = |it: &core::DeclaredFault| {
            Some((format!("{}Fault", it.name), layout(it.envelope.as_ref())?))
        };
        Some(Self {
            request: layout(operation.envelope.as_ref())?,
            reply: layout(operation.reply_envelope.as_ref()),
            faults: operation.faults.iter().filter_map(fault).collect(),
        })
    }

    fn message_name(&self, role: &str) -> String {
        format!("{}_{}_{role}", self.request.contract, self.request.name)
    }

    fn messages(&self, schemas: &mut Schemas) -> Vec<Node> {
        let message = |role: &str| node("wsdl:message").named(self.message_name(role));
        let part =
            |name: &str, element: String| node("wsdl:part").named(name).set("element", element);
        let parts = |schemas: &mut Schemas, members: &[Member]| {
            let element = |it: &Member| {
                part(it.name, schemas.element(&Name::new(it.name, it.namespace), (it.shape)()))
            };
            Vec::from_iter(members.iter().map(element))
        };
        let mut all = Vec::new();
        for (role, layout) in [("Input", Some(self.request)), ("Output", self.reply)] {
            let Some(Operation { wrapper, body, .. }) = layout else { continue };
            all.push(message(role).with_all(match *wrapper {
                Some((name, namespace)) => {
                    vec![part("parameters", schemas.wrapper(&Name::new(name, namespace), body))]
                }
                None => parts(schemas, body),
            }));
        }
        if !self.request.headers.is_empty() {
            all.push(message("Headers").with_all(parts(schemas, self.request.headers)));
        }
        for (name, fault) in &self.faults {
            let shape = (fault.shape)();
            all.push(message(name).with(part("detail", schemas.element(&shape.name(), shape))));
        }
        all
    }

    fn port_type_operation(&self) -> Node {
        let message = |kind, role: &str, action: &str| {
            node(kind)
                .set("wsaw:Action", action)
                .set("message", format!("tns:{}", self.message_name(role)))
        };
        (node("wsdl:operation").named(self.request.name))
            .with(message("wsdl:input", "Input", self.request.action))
            .with_all(self.reply.map(|reply| message("wsdl:output", "Output", reply.action)))
            .with_all(
                self.faults
                    .iter()
                    .map(|(name, it)| message("wsdl:fault", name, it.action).named(name)),
            )
    }
}

impl Version {
    fn name_for(&self, exchanges: &[Exchange]) -> String {
        format!("{}_{}", self.name, exchanges[0].request.contract)
    }

    fn bind(&self, exchanges: &[Exchange]) -> Node {
        let policy = || node("wsp:PolicyReference").set("URI", "#Addressing");
        (node("wsdl:binding").named(self.name_for(exchanges)))
            .set("type", format!("tns:{}", exchanges[0].request.contract))
            .with_all(self.has_addressing.then(policy))
            .with(node(self.binding).set("transport", "http://schemas.xmlsoap.org/soap/http"))
            .with_all(exchanges.iter().map(|exchange| self.operation(exchange)))
    }

    fn operation(&self, exchange: &Exchange) -> Node {
        let Exchange { request, reply, faults } = exchange;
        let literal = |kind| node(kind).set("use", "literal");
        let headers = format!("tns:{}", exchange.message_name("Headers"));
        let headers = request
            .headers
            .iter()
            .map(|it| literal(self.header).set("message", &headers).set("part", it.name));
        let fault = |(name, _): &(String, _)| {
            node("wsdl:fault").named(name).with(literal(self.fault).named(name))
        };
        (node("wsdl:operation").named(request.name))
            .with(node(self.operation).set("soapAction", request.action).set("style", "document"))
            .with(node("wsdl:input").with_all(headers).with(literal(self.body)))
            .with_all(reply.map(|_| node("wsdl:output").with(literal(self.body))))
            .with_all(faults.iter().map(fault))
    }
}
