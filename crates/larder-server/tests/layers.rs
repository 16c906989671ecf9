//! Imports point one way.

use std::fs;
use std::path::Path;

/// Each may import only those after it.
const LAYERS: &str =
    "main cli serve http resp service net stats cluster machine log budget units text";

fn check(path: &Path, below: &[&str]) {
    if path.is_dir() {
        return path.read_dir().unwrap().for_each(|file| check(&file.unwrap().path(), below));
    }
    for rest in fs::read_to_string(path).unwrap().split("crate::").skip(1) {
        let names = rest.strip_prefix('{').and_then(|list| list.split('}').next());
        let first = rest.split(|letter: char| !letter.is_alphabetic()).next();
        for name in names.or(first).unwrap().split(", ") {
            assert!(below.contains(&name), "{path:?} imports {name}");
        }
    }
}

#[test]
fn no_module_imports_one_above_it() {
    let layers: Vec<_> = LAYERS.split(' ').collect();
    for module in Path::new(env!("CARGO_MANIFEST_DIR")).join("src").read_dir().unwrap() {
        let path = module.unwrap().path();
        let at = layers.iter().position(|&name| path.file_stem().unwrap() == name).unwrap();
        check(&path, &layers[at..]);
    }
}
