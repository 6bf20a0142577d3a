//! Tests that read the core's sources. Each layer may import only those before it, and no code may
//! name a broker.

use std::{fs, path::Path};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The top-level modules, from the lowest layer to the highest.
const LAYERS: &[&str] = &[
    "message",
    "error",
    "outcome",
    "codec",
    "contract",
    "shutdown",
    "transport",
    "telemetry",
    "client",
    "handler",
    "endpoint",
    "direct",
    "connect",
    "worker",
    "admin",
    "host",
];

/// What only a transport may mention, in lower case.
const BROKERS: &[&str] =
    &["amazonaws", "amqp", "kafka", "msmq", "postgres", "rabbit", "sqlite", "sqs"];

/// The rules that one source file breaks. `file` is its path under `src`.
fn violations(file: &str, source: &str) -> Vec<String> {
    let mut module: Vec<_> = file.trim_end_matches(".rs").split('/').map(String::from).collect();
    module.pop_if(|last| last == "mod");
    let Some(layer) = LAYERS.iter().position(|layer| *layer == module[0]) else {
        return vec![format!("`{}` is not in the list of layers", module[0])];
    };
    let is_test = module.iter().any(|name| name == "tests");
    let mut checker = Checker { layer, module, found: Vec::new() };
    checker.walk(source.parse().unwrap(), is_test);
    checker.found
}

/// Walks tokens and not a syntax tree, so that it also sees inside macro calls.
struct Checker {
    /// The index of the file's layer in [`LAYERS`].
    layer: usize,
    /// The path of the module that is being read.
    module: Vec<String>,
    found: Vec<String>,
}

impl Checker {
    fn walk(&mut self, tokens: TokenStream, in_test: bool) {
        let tokens = Vec::from_iter(tokens);
        let (mut rest, mut is_test) = (&tokens[..], in_test);
        while let [first, after @ ..] = rest {
            rest = after;
            match (first, after) {
                (TokenTree::Ident(name), [TokenTree::Ident(child), TokenTree::Group(body), ..])
                    if name == "mod" =>
                {
                    self.module.push(child.to_string());
                    self.walk(body.stream(), is_test);
                    self.module.pop();
                    (rest, is_test) = (&after[2..], in_test);
                }
                (TokenTree::Ident(name), _) if starts_with_colons(after) => {
                    let paths;
                    (paths, rest) = read_paths(first, after);
                    for path in paths {
                        if name == "crate" || name == "super" || name == "self" {
                            self.check_import(&path, is_test);
                        }
                        self.check_words(&path.join("::"), is_test);
                    }
                }
                (TokenTree::Group(group), _) => {
                    let is_attribute = group.delimiter() == Delimiter::Bracket;
                    let text =
                        if is_attribute { group.stream().to_string() } else { String::new() };
                    match &*text.replace(' ', "") {
                        "cfg(test)" => is_test = true,
                        // A doc comment is read as this attribute.
                        text if text.starts_with("doc=") => {}
                        _ => self.walk(group.stream(), is_test),
                    }
                    if group.delimiter() == Delimiter::Brace {
                        is_test = in_test;
                    }
                }
                (TokenTree::Punct(end), _) if end.as_char() == ';' => is_test = in_test,
                _ => self.check_words(&first.to_string(), is_test),
            }
        }
    }

    fn check_import(&mut self, path: &[String], is_test: bool) {
        let mut resolved = self.module.clone();
        for segment in path {
            match &**segment {
                "crate" => resolved.clear(),
                "super" => _ = resolved.pop(),
                "self" => {}
                _ => resolved.push(segment.clone()),
            }
        }
        let (top, path) = (resolved.first().map_or("", String::as_str), path.join("::"));
        match LAYERS.iter().position(|layer| *layer == top) {
            Some(layer) if layer <= self.layer => {}
            Some(_) => self.found.push(format!("`{path}` is in a higher layer")),
            // The settings of all property tests are in the root.
            None if is_test && top == "seeded" => {}
            None => self.found.push(format!("`{path}` does not name its layer")),
        }
    }

    /// An error's text may show an example of an address, between backticks.
    fn check_words(&mut self, text: &str, is_test: bool) {
        let is_address = |part: &&str| part.starts_with("net.") && part.contains(':');
        let words =
            text.split('`').filter(|part| !is_address(part)).collect::<String>().to_lowercase();
        if !is_test && BROKERS.iter().any(|broker| words.contains(broker)) {
            self.found.push(format!("{text} names a broker"));
        }
    }
}

fn starts_with_colons(tokens: &[TokenTree]) -> bool {
    matches!(tokens, [TokenTree::Punct(a), TokenTree::Punct(b), ..] if [a.as_char(), b.as_char()] == [':'; 2])
}

/// Reads `a::b` or `a::{b, c::d}` as a list of paths, and returns the tokens that follow it.
fn read_paths<'a>(
    first: &TokenTree,
    after: &'a [TokenTree],
) -> (Vec<Vec<String>>, &'a [TokenTree]) {
    if let TokenTree::Group(list) = first {
        let tokens = Vec::from_iter(list.stream());
        let is_comma =
            |token: &TokenTree| matches!(token, TokenTree::Punct(it) if it.as_char() == ',');
        let items = tokens.split(is_comma).filter_map(<[_]>::split_first);
        return (items.flat_map(|(first, after)| read_paths(first, after).0).collect(), after);
    }
    let (mut paths, rest) = match after {
        [_, _, next, rest @ ..] if starts_with_colons(after) => read_paths(next, rest),
        _ => (vec![Vec::new()], after),
    };
    paths.iter_mut().for_each(|path| path.insert(0, first.to_string()));
    (paths, rest)
}

/// The path under `src` of each Rust file in `folder`, which is empty or ends with a slash.
fn source_files(src: &Path, folder: &str) -> Vec<String> {
    let mut files = Vec::new();
    for entry in fs::read_dir(src.join(folder)).unwrap() {
        let path = format!("{folder}{}", entry.unwrap().file_name().display());
        if src.join(&path).is_dir() {
            files.extend(source_files(src, &format!("{path}/")));
        } else if path.ends_with(".rs") {
            files.push(path);
        }
    }
    files
}

#[test]
fn each_layer_imports_only_those_before_it_and_names_no_broker() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = source_files(&src, "");
    files.retain(|file| file != "lib.rs" && file != "layering.rs");
    for layer in LAYERS {
        assert!(files.iter().any(|file| file.starts_with(layer)), "`{layer}` has no file");
    }
    let mut found = Vec::new();
    for file in files {
        let source = fs::read_to_string(src.join(&file)).unwrap();
        found.extend(violations(&file, &source).iter().map(|text| format!("{file}: {text}")));
    }
    assert!(found.is_empty(), "\n{}\n", found.join("\n"));
}

#[test]
fn each_kind_of_violation_is_caught() {
    for (source, expected) in [
        ("use crate::host::Host;", "`crate::host::Host` is in a higher layer"),
        (
            "use crate::{error::Error, worker::{Worker as W}};",
            "`crate::worker::Worker` is in a higher layer",
        ),
        ("use super::super::host::*;", "`super::super::host::*` is in a higher layer"),
        (
            "mod a { use super::super::super::host; }",
            "`super::super::super::host` is in a higher layer",
        ),
        ("fn f() { vec![crate::admin::f()]; }", "`crate::admin::f` is in a higher layer"),
        ("use crate::Message;", "`crate::Message` does not name its layer"),
        ("use crate::*;", "`crate::*` does not name its layer"),
        ("fn is_amqp() {}", "is_amqp names a broker"),
        ("#[cfg(test)] fn f() {} const S: &str = \"net.sqs\";", "\"net.sqs\" names a broker"),
    ] {
        assert_eq!(violations("client/call.rs", source), [expected], "{source}");
    }
    assert_eq!(violations("client/mod.rs", "use super::host;").len(), 1);
    assert_eq!(violations("extra.rs", ""), ["`extra` is not in the list of layers"]);
}

#[test]
fn lower_layers_and_comments_and_example_addresses_are_allowed() {
    let source = r#"
        //! Used by [`crate::Host`] for RabbitMQ.
        use super::{super::error::Error, Producer};
        use crate::{client::Call, message::Message};
        /// See [`crate::host::Host`]. Kafka has this too.
        pub(crate) const HINT: &str = "an address is like `net.amqp://localhost/orders`";
        #[cfg(test)]
        mod tests {
            use super::*;
            fn f() { crate::seeded("net.sqs"); }
        }
    "#;
    assert_eq!(violations("client/call.rs", source), [""; 0]);
}
