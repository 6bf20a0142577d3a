//! A host as an AsyncAPI document. `docs/asyncapi.md` is its manual.
//!
//! Each endpoint is a [`channel`]. Each one-way operation becomes a [`message`] of that channel,
//! with its [`payload`], and an AsyncAPI operation that receives the message.

mod channel;
mod message;
mod payload;

use payload::Schemas;
use serde_json::{Map, Value, json};

use crate::{endpoint::Endpoint, error::Result, handler::Router, transport::describe};

#[derive(Default)]
struct Document {
    servers: Section,
    channels: Section,
    operations: Section,
    schemas: Schemas,
}

pub(crate) fn document<'a>(
    title: &str,
    version: &str,
    endpoints: impl Iterator<Item = (&'a Endpoint, &'a Router)>,
) -> Result<String> {
    let mut document = Document::default();
    for (endpoint, router) in endpoints {
        document.add(endpoint, router)?;
    }
    let document = json!({
        "asyncapi": "3.0.0",
        "info": { "title": title, "version": version },
        "defaultContentType": "application/json",
        "servers": document.servers.0,
        "channels": document.channels.0,
        "operations": document.operations.0,
        "components": { "schemas": document.schemas.into_components() },
    });
    Ok(format!("{document:#}"))
}

impl Document {
    fn add(&mut self, endpoint: &Endpoint, router: &Router) -> Result<()> {
        let description = describe(&endpoint.address()?);
        let servers = channel::servers(&description).map(|server| {
            let id = self.servers.find(&server);
            let id = id.unwrap_or_else(|| self.servers.add(&description.protocol, server));
            reference(&format!("servers/{id}"))
        });
        let mut channel = channel::channel(&description);
        channel["servers"] = servers.collect();
        let id = self.channels.unused_id(endpoint.name.as_deref().unwrap_or(&description.queue));

        let mut messages = Section::default();
        for served in message::messages(router, &description, &mut self.schemas) {
            let message = messages.add(served.name, served.message);
            let mut operation = served.operation;
            operation["channel"] = reference(&format!("channels/{id}"));
            operation["messages"] =
                json!([reference(&format!("channels/{id}/messages/{message}"))]);
            self.operations.add(&format!("{id}.{message}"), operation);
        }
        channel["messages"] = messages.0.into();
        self.channels.0.insert(id, channel);
        Ok(())
    }
}

/// One section of the document: objects by their ids.
#[derive(Default)]
struct Section(Map<String, Value>);

impl Section {
    /// An id made from `name`, which is safe in a reference and is not in use.
    fn unused_id(&self, name: &str) -> String {
        let stem = name.replace(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c), "_");
        let (mut id, mut count) = (stem.clone(), 1);
        while id.is_empty() || self.0.contains_key(&id) {
            count += 1;
            id = format!("{stem}-{count}");
        }
        id
    }

    fn add(&mut self, name: &str, object: Value) -> String {
        let id = self.unused_id(name);
        self.0.insert(id.clone(), object);
        id
    }

    fn find(&self, object: &Value) -> Option<String> {
        self.0.iter().find(|(_, other)| *other == object).map(|(id, _)| id.clone())
    }
}

fn reference(path: &str) -> Value {
    json!({ "$ref": format!("#/{path}") })
}
