//! The client's modules depend one way.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// From the bottom up.
const LAYERS: [&str; 8] = [
    "model", "rules", "storage", "database", "platform", "engine", "api", "blocking",
];

/// The code of each module, by `layer::module`, without its comments and tests.
fn modules() -> BTreeMap<String, String> {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut modules = BTreeMap::new();
    for layer in source
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let name = |path: &Path| path.file_stem().unwrap().to_str().unwrap().to_owned();
        assert!(
            LAYERS.contains(&&*name(&layer)) || name(&layer) == "lib",
            "{layer:?} is in no layer"
        );
        for file in layer
            .read_dir()
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().path())
        {
            let text = std::fs::read_to_string(&file).unwrap();
            let code = text.lines().take_while(|line| *line != "#[cfg(test)]");
            let code =
                Vec::from_iter(code.filter(|line| {
                    !line.trim_start().starts_with("//") && !line.contains("#[doc")
                }));
            modules.insert(
                format!("{}::{}", name(&layer), name(&file)),
                code.join("\n"),
            );
        }
    }
    modules
}

/// The modules that `code`, of `module`, names in a `crate::` or `super::` path.
fn imports(module: &str, code: &str) -> BTreeSet<String> {
    let code = code.replace("super::", &format!("crate::{}::", layer(module)));
    let word = |text: &str| {
        String::from_iter(
            text.trim()
                .chars()
                .take_while(|c| c.is_alphanumeric() || *c == '_'),
        )
    };
    let mut found = BTreeSet::new();
    for path in code.split("crate::").skip(1) {
        let layer = word(path);
        assert!(
            LAYERS.contains(&&*layer),
            "{module} must name the layer of {layer:?}"
        );
        let rest = path[layer.len()..].trim_start_matches("::");
        let names = rest.strip_prefix('{').map_or(vec![rest], |list| {
            list.split('}').next().unwrap().split(',').collect()
        });
        found.extend(
            names
                .into_iter()
                .map(|name| format!("{layer}::{}", word(name))),
        );
    }
    found.remove(module);
    found
}

fn layer(module: &str) -> &str {
    module.split("::").next().unwrap()
}

#[test]
fn no_layer_uses_a_higher_one_and_only_storage_has_sql() {
    let height = |module: &str| LAYERS.iter().position(|name| *name == layer(module));
    for (module, code) in modules() {
        for used in imports(&module, &code) {
            assert!(height(&used) <= height(&module), "{module} uses {used}");
            let skips_database =
                ["platform", "engine"].contains(&layer(&module)) && layer(&used) == "storage";
            assert!(!skips_database, "{module} uses {used}");
        }
        let has_sql = code.contains("rusqlite") || code.contains("sync$");
        assert!(!has_sql || layer(&module) == "storage", "{module} has SQL");
        let needs_runtime = ["tokio::time", "tokio::spawn", "std::thread", "Instant"]
            .iter()
            .any(|name| code.contains(name));
        let may = ["platform", "blocking"].contains(&layer(&module)) || module == "storage::file";
        assert!(
            !needs_runtime || may,
            "{module} must ask the platform for time and tasks"
        );
    }
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let modules = modules();
    let mut left = BTreeMap::from_iter(
        modules
            .iter()
            .map(|(module, code)| (module, imports(module, code))),
    );
    assert!(left.values().any(|used| used.contains("rules::state")));
    while let Some(leaf) = left
        .keys()
        .copied()
        .find(|module| left[module].iter().all(|used| !left.contains_key(used)))
    {
        left.remove(leaf);
    }
    assert!(
        left.is_empty(),
        "there is a circle among {:#?}",
        left.keys()
    );
}
