//! Converts Rust names to the names that C# and XML use.

/// `unit_price` is `UnitPrice`.
pub(crate) fn pascal(name: &str) -> String {
    let mut converted = String::new();
    for mut word in name.split(['_', '-']).map(str::chars) {
        converted.extend(word.next().into_iter().flat_map(char::to_uppercase).chain(word));
    }
    converted
}

/// `order_id` is `orderId`.
pub(crate) fn camel(name: &str) -> String {
    let name = name.trim_start_matches('_');
    name.split_once('_')
        .map_or_else(|| name.into(), |(first, rest)| first.to_owned() + &pascal(rest))
}

/// `Orders` is `IOrders`, and so is `IOrders`.
pub(crate) fn interface(name: &str) -> String {
    let name = pascal(name);
    let has_prefix =
        name.strip_prefix('I').is_some_and(|rest| rest.starts_with(char::is_uppercase));
    if has_prefix { name } else { format!("I{name}") }
}

/// Escapes the characters that an XML name cannot have, as .NET does: `has space` is
/// `has_x0020_space`.
pub(crate) fn xml(name: &str) -> String {
    let escape = |(index, c): (usize, char)| {
        let is_later = index > 0 && (c.is_numeric() || c == '-' || c == '.');
        match u32::from(c) {
            code @ 0x1_0000.. => format!("_x{code:08X}_"),
            _ if c.is_alphabetic() || c == '_' || is_later => c.into(),
            code => format!("_x{code:04X}_"),
        }
    };
    name.char_indices().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_spelt_as_in_c_sharp() {
        assert_eq!(["unit_price", "SKU", "orderId"].map(pascal), ["UnitPrice", "SKU", "OrderId"]);
        assert_eq!(["order_id", "_unused", "ID"].map(camel), ["orderId", "unused", "ID"]);
        assert_eq!(
            ["Orders", "IOrders", "Invoices"].map(interface),
            ["IOrders", "IOrders", "IInvoices"]
        );
        assert_eq!(["<Z>k", "1-é"].map(xml), ["_x003C_Z_x003E_k", "_x0031_-é"]);
    }
}
