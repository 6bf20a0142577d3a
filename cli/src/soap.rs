//! Reads the operation, the action and the XML text of a SOAP message.

use std::borrow::Cow;

use wirecall::{Message, wcf::Envelope};

/// The message's operation, or else the operation that its SOAP action names.
pub(crate) fn op(message: &Message) -> Option<Cow<'_, str>> {
    message.op().map(Cow::from).or_else(|| action(message).map(|it| op_from_action(it).into()))
}

pub(crate) fn action(message: &Message) -> Option<String> {
    Envelope::read(message.body()).ok()?.action()
}

/// The body as XML text, if the body is a SOAP envelope that is not readable text already.
pub(crate) fn xml(message: &Message) -> Option<String> {
    let is_readable = |text: &str| !text.contains(|c: char| c.is_control() && !c.is_whitespace());
    let body = Some(message.body()).filter(|body| !str::from_utf8(body).is_ok_and(is_readable))?;
    Envelope::read(body).ok()?.to_xml().ok()
}

/// The body as a table shows it.
pub(crate) fn readable(message: &Message) -> Cow<'_, [u8]> {
    xml(message).map_or(message.body()[..].into(), |xml| xml.into_bytes().into())
}

/// WCF's default actions end in `CONTRACT/OPERATION`, which becomes `CONTRACT.OPERATION`. Any other
/// action is returned unchanged.
fn op_from_action(action: String) -> String {
    let path = action.split_once("://").map(|(_, rest)| rest.split_once('/').map_or("", |it| it.1));
    let names = path.unwrap_or(&action).rsplit_once('/').map(|(rest, operation)| {
        format!("{}.{operation}", rest.rsplit(['/', ':']).next().unwrap_or(rest))
    });
    names.unwrap_or(action)
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_action_ends_in_its_contract_and_operation() {
        for (action, op) in [
            ("http://tempuri.org/IOrders/Place", "IOrders.Place"),
            ("urn:shop/v2/IOrders/Place", "IOrders.Place"),
            ("urn:IOrders/Place", "IOrders.Place"),
            ("http://shop.example/place", "http://shop.example/place"),
            ("urn:place", "urn:place"),
        ] {
            assert_eq!(super::op_from_action(action.into()), op);
        }
    }
}
