//! Replaces the paths at which items are defined with the paths that users write.
//!
//! Rustdoc names another crate's item by the module that defines it, which is often private. With
//! those paths, moving a file would change the snapshot of every crate that uses its items.

use std::collections::{HashMap, VecDeque};

use serde_json::Value;

type Path = Vec<String>;

/// The public path of each item, by the path of its definition.
#[derive(Default)]
pub(crate) struct PublicPaths {
    crates: Vec<String>,
    by_definition: HashMap<Path, Path>,
}

impl PublicPaths {
    /// Walks a crate's public modules, and returns its name. An item's shortest path wins.
    pub(crate) fn add_crate(&mut self, json: &Value) -> Option<String> {
        let item = |id: &Value| &json["index"][id.to_string()];
        let crate_name = item(&json["root"])["name"].as_str()?.to_owned();
        let mut modules = VecDeque::from([(&json["root"], vec![crate_name.clone()])]);
        while let Some((module, module_path)) = modules.pop_front() {
            for id in item(module)["inner"]["module"]["items"].as_array().into_iter().flatten() {
                let (id, name, is_glob) = match item(id)["inner"].get("use") {
                    Some(export) => (&export["id"], &export["name"], export["is_glob"] == true),
                    None => (id, &item(id)["name"], false),
                };
                let mut path = module_path.clone();
                if !is_glob {
                    path.push(name.as_str()?.to_owned());
                }
                if item(id)["inner"].get("module").is_some() {
                    modules.push_back((id, path));
                } else if let Some(definition) = path_of(&json["paths"][id.to_string()])
                    && definition[0] == crate_name
                {
                    self.by_definition.entry(definition).or_insert(path);
                }
            }
        }
        self.crates.push(crate_name.clone());
        Some(crate_name)
    }

    /// Gives each item of the added crates its public path, or `CRATE::__private::NAME` if it has
    /// none.
    pub(crate) fn rewrite(&self, json: &mut Value) -> Option<()> {
        for summary in json["paths"].as_object_mut()?.values_mut() {
            let definition = path_of(summary)?;
            if let [crate_name, .., name] = &definition[..]
                && self.crates.contains(crate_name)
            {
                let hidden = || vec![crate_name.clone(), "__private".into(), name.clone()];
                let public = self.by_definition.get(&definition).cloned();
                summary["path"] = public.unwrap_or_else(hidden).into();
            }
        }
        Some(())
    }
}

fn path_of(summary: &Value) -> Option<Path> {
    serde_json::from_value(summary["path"].clone()).ok()
}
