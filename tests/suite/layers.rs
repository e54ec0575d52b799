//! The order of the modules, as `docs/architecture.md` gives it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::root;

/// The files of a module, which is a folder or one file.
fn files(module: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(module) {
        Ok(entries) => entries
            .flat_map(|entry| files(&entry.unwrap().path()))
            .collect(),
        Err(_) if module.extension().is_some_and(|own| own == "bin") => Vec::new(),
        Err(_) => vec![module.to_owned()],
    }
}

/// The names that follow `prefix` in a file's code.
fn imports(file: &Path, prefix: &str) -> Vec<String> {
    let text = std::fs::read_to_string(file).unwrap();
    let name = |rest: &str| {
        rest.chars()
            .take_while(|&c| c.is_alphanumeric() || c == '_')
            .collect()
    };
    text.lines()
        .filter(|line| !line.trim_start().starts_with("//"))
        .flat_map(|line| line.split(prefix).skip(1))
        .map(name)
        .collect()
}

/// The modules in a folder, by name.
fn modules(folder: &Path) -> BTreeMap<String, PathBuf> {
    let named = |path: PathBuf| (path.file_stem().unwrap().to_str().unwrap().to_owned(), path);
    std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| named(entry.unwrap().path()))
        .collect()
}

#[test]
fn a_module_imports_only_from_those_listed_after_it() {
    let page = std::fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let table = page
        .lines()
        .skip_while(|line| !line.starts_with("| Modules"));
    let order: Vec<&str> = table
        .take_while(|line| line.starts_with('|'))
        .flat_map(|line| {
            line.split('|')
                .nth(1)
                .unwrap()
                .split('`')
                .skip(1)
                .step_by(2)
        })
        .collect();
    let rank = |name: &str| order.iter().position(|listed| *listed == name);
    for (name, module) in modules(&root().join("src")) {
        if ["bin", "lib", "tests"].contains(&name.as_str()) {
            continue;
        }
        assert!(
            rank(&name).is_some(),
            "`{name}` is not in docs/architecture.md"
        );
        for file in files(&module) {
            for import in imports(&file, "crate::") {
                let is_below = rank(&import).is_none() || rank(&import) >= rank(&name);
                assert!(is_below, "{} imports `{import}`", file.display());
            }
        }
    }
}

#[test]
fn the_files_of_a_folder_import_one_another_in_no_cycle() {
    let mut folders = vec![root().join("src")];
    while let Some(folder) = folders.pop() {
        let mut remaining = BTreeMap::new();
        for (name, path) in modules(&folder) {
            let file = if path.is_dir() {
                path.join("mod.rs")
            } else {
                path.clone()
            };
            if file.exists() {
                remaining.insert(name, imports(&file, "super::"));
            }
            folders.extend(path.is_dir().then_some(path));
        }
        // A file that imports none of those remaining is in no cycle.
        while let Some(leaf) = remaining
            .iter()
            .find(|(_, imports)| !imports.iter().any(|name| remaining.contains_key(name)))
            .map(|(name, _)| name.clone())
        {
            remaining.remove(&leaf);
        }
        assert!(
            remaining.is_empty(),
            "{}: {:?}",
            folder.display(),
            remaining.keys()
        );
    }
}
