//! Imports run one way, at every depth of `src/`. Tests may import what they like.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use proc_macro2::{TokenStream, TokenTree};

type Names = Vec<String>;

#[derive(Default)]
struct Source {
    /// Every path outside a `use`, also those of one name.
    paths: Vec<Names>,
    /// What each `use` brings in, by the name that it gets.
    imports: BTreeMap<String, Names>,
    /// Those that are not there only to be passed on.
    private: Vec<Names>,
}

fn is_at(tokens: &[TokenTree], at: usize, text: &str) -> bool {
    tokens
        .get(at)
        .is_some_and(|token| !matches!(token, TokenTree::Group(_)) && token.to_string() == text)
}

impl Source {
    /// `within` is set inside a `use`: the path so far, and whether it is public.
    fn read(&mut self, code: TokenStream, within: Option<(&Names, bool)>) {
        let tokens: Vec<_> = code.into_iter().collect();
        let (mut at, mut is_public, root) = (0, false, Names::new());
        let mut import = within;
        while let Some(token) = tokens.get(at) {
            match token {
                _ if is_at(&tokens, at, "mod") => {
                    at += 2 + usize::from(is_at(&tokens, at + 1, "tests"))
                }
                _ if is_at(&tokens, at, "pub") => {
                    let has_scope = matches!(tokens[at + 1], TokenTree::Group(_));
                    (is_public, at) = (true, at + 1 + usize::from(has_scope));
                }
                _ if is_at(&tokens, at, "use") => (import, at) = (Some((&root, is_public)), at + 1),
                _ if is_at(&tokens, at, ";") => (import, is_public, at) = (within, false, at + 1),
                TokenTree::Ident(_) => {
                    at = self.read_path(&tokens, at, import);
                    is_public = false;
                }
                TokenTree::Group(group) => {
                    self.read(group.stream(), import);
                    at += 1;
                }
                _ => at += 1,
            }
        }
    }

    fn read_path(
        &mut self,
        tokens: &[TokenTree],
        mut at: usize,
        import: Option<(&Names, bool)>,
    ) -> usize {
        let mut path = import.map_or(Names::new(), |(start, _)| start.clone());
        while let Some(TokenTree::Ident(name)) = tokens.get(at) {
            path.extend((name != "self" || path.is_empty()).then(|| name.to_string()));
            at += 1;
            if !(is_at(tokens, at, ":") && is_at(tokens, at + 1, ":")) {
                break;
            }
            at += 2;
        }
        match (import, tokens.get(at)) {
            (None, _) => self.paths.push(path),
            (Some((_, is_public)), Some(TokenTree::Group(list))) => {
                self.read(list.stream(), Some((&path, is_public)));
                at += 1;
            }
            (Some((_, is_public)), _) => {
                let mut name = path.last().unwrap().clone();
                if is_at(tokens, at, "as") {
                    (name, at) = (tokens[at + 1].to_string(), at + 2);
                }
                self.private.extend((!is_public).then(|| path.clone()));
                self.imports.insert(name, path);
            }
        }
        at
    }
}

/// By module.
#[derive(Default)]
struct Crate(BTreeMap<Names, Source>);

impl Crate {
    fn add(&mut self, file: &str, code: &str) {
        let names =
            file.trim_end_matches(".rs").split('/').filter(|name| !["mod", "lib"].contains(name));
        self.0
            .entry(names.map(String::from).collect())
            .or_default()
            .read(code.parse().unwrap(), None);
    }

    fn add_all(&mut self, root: &Path, folder: &Path) {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                self.add_all(root, &path);
            } else if path.extension().is_some_and(|kind| kind == "rs")
                && !path.ends_with("tests.rs")
            {
                let file = path.strip_prefix(root).unwrap().to_str().unwrap();
                self.add(file, &fs::read_to_string(&path).unwrap());
            }
        }
    }

    /// The module that defines what `path` means in `module`, past any `use` on the way.
    fn resolve(&self, module: &[String], path: &[String]) -> Names {
        let Some((first, rest)) = path.split_first() else { return module.into() };
        let child = [module, &path[..1]].concat();
        match (first.as_str(), self.0[module].imports.get(first)) {
            ("crate", _) => self.resolve(&[], rest),
            ("super", _) => self.resolve(&module[..module.len() - 1], rest),
            ("self", _) => self.resolve(module, rest),
            (_, Some(import)) if rest.is_empty() && import.len() > 1 => {
                self.resolve(module, import)
            }
            _ if self.0.contains_key(&child) => self.resolve(&child, rest),
            (_, Some(import)) if import[0] != *first => {
                self.resolve(module, &[import, rest].concat())
            }
            _ => module.into(),
        }
    }

    /// Between the files and folders that stand side by side, a folder's own `mod.rs` among them.
    fn edges(&self) -> BTreeSet<(String, String)> {
        let mut edges = BTreeSet::new();
        for (module, source) in &self.0 {
            // A lone name in lower case is more likely a variable than a module.
            let is_item = |path: &&Names| path.len() > 1 || source.imports.contains_key(&path[0]);
            for path in source.paths.iter().filter(is_item).chain(&source.private) {
                let other = self.resolve(module, path);
                let shared = module.iter().zip(&other).take_while(|(a, b)| a == b).count();
                let name = |of: &Names| of[..of.len().min(shared + 1)].join("::");
                edges.extend((other != *module).then(|| (name(module), name(&other))));
            }
        }
        edges
    }

    /// The imports that are part of a circle.
    fn circles(&self) -> Vec<String> {
        let edges = self.edges();
        let leads_back = |(from, to): &&(String, String)| {
            let mut reached = BTreeSet::from([to]);
            while let Some((_, next)) =
                edges.iter().find(|(a, b)| reached.contains(a) && !reached.contains(b))
            {
                reached.insert(next);
            }
            reached.contains(from)
        };
        edges.iter().filter(leads_back).map(|(from, to)| format!("{from} -> {to}")).collect()
    }
}

fn ours() -> Crate {
    let (mut all, root) = (Crate::default(), Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    all.add_all(&root, &root);
    all
}

#[test]
fn no_imports_run_in_a_circle() {
    let circles = ours().circles();
    assert!(
        circles.is_empty(),
        "move what both sides need to a file of its own:\n{}",
        circles.join("\n")
    );
}

#[test]
fn each_layer_of_the_data_path_uses_only_those_before_it() {
    let layers = ["io", "call", "upstream", "attempts", "pipeline", "server", "listeners"];
    let rank =
        |name: &str| layers.iter().position(|layer| name.strip_prefix("proxy::") == Some(layer));
    let edges = ours().edges();
    let ranked: Vec<_> = edges.iter().filter_map(|(from, to)| rank(from).zip(rank(to))).collect();
    assert!(ranked.len() >= layers.len());
    for (from, to) in ranked {
        assert!(from > to, "{} uses {}", layers[from], layers[to]);
    }
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    for (back, is_circle) in [
        ("use super::a::A;", true),
        ("use crate::m::{self, a::{A as B}};", true),
        ("use super::A;", true),
        ("use super::Own;", true),
        ("fn f() { json!({\"a\": crate::m::a::g()}) }", true),
        ("use crate::m; fn f() { m::a::g() }", true),
        ("// use super::a::A;\nconst A: &str = \"super::a::A\";", false),
        ("#[cfg(test)] mod tests { use crate::m::a::A; }", false),
    ] {
        let mut all = Crate::default();
        all.add("lib.rs", "mod m;");
        all.add("m/mod.rs", "mod a; mod b; pub use a::A; pub struct Own(a::A);");
        all.add("m/a.rs", "use super::b::inner::f; pub struct A;");
        all.add("m/b/mod.rs", "pub mod inner;");
        all.add("m/b/inner.rs", &back.replace("super::", "super::super::"));
        assert_eq!(!all.circles().is_empty(), is_circle, "{back}");
    }
}
