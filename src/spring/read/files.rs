//! Finding files: those that are named, those that are imported, and their profiles' variants.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::{
    formats::{self, Format, Pair},
    properties::Document,
};
use crate::document::{self, Problem};

/// A later one wins.
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "properties"];
const MAX_TREE_DEPTH: usize = 16;
const MAX_TREE_ENTRIES: usize = 10_000;

#[derive(Clone, PartialEq)]
pub struct File {
    pub path: PathBuf,
    /// From a hint, as in `settings[.yaml]`.
    pub format: Option<Format>,
}

/// Files whose profile variants come after all of them.
pub struct Group {
    pub files: Vec<PathBuf>,
    pub is_bootstrap: bool,
}

/// A `bootstrap` file is where Spring Cloud apps often keep their name.
pub fn groups(paths: &[PathBuf]) -> Result<Vec<Group>, Problem> {
    let mut groups = Vec::new();
    for path in paths {
        let named = |directory: &Path, stem| existing(&directory.join(stem), "");
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let (bootstrap, own) = match path.parent() {
            _ if path.is_dir() => (named(path, "bootstrap"), named(path, "application")),
            Some(directory) if stem == "application" => {
                (named(directory, "bootstrap"), vec![path.clone()])
            }
            _ => (Vec::new(), vec![path.clone()]),
        };
        if bootstrap.is_empty() && own.is_empty() {
            return Err(Problem::new("it has no application.yml or .properties").in_file(path));
        }
        groups.insert(0, Group { files: bootstrap, is_bootstrap: true });
        groups.push(Group { files: own, is_bootstrap: stem.starts_with("bootstrap") });
    }
    Ok(groups)
}

impl Group {
    pub fn plain(&self) -> Vec<File> {
        self.files.iter().cloned().map(File::from).collect()
    }

    pub fn variants(&self, profile: &str) -> Vec<File> {
        let of = |file: &PathBuf| existing(&file.with_extension(""), &format!("-{profile}"));
        self.files.iter().flat_map(of).map(File::from).collect()
    }
}

impl From<PathBuf> for File {
    fn from(path: PathBuf) -> Self {
        Self { path, format: None }
    }
}

impl File {
    pub fn documents(&self) -> Result<Vec<Document>, Problem> {
        let document = |pairs| Document { source: Some(self.path.display().to_string()), pairs };
        Ok(formats::read(&self.path, self.format)?.into_iter().map(document).collect())
    }
}

fn existing(stem: &Path, suffix: &str) -> Vec<PathBuf> {
    let named = |extension| with_ending(stem, &format!("{suffix}.{extension}"));
    EXTENSIONS.into_iter().map(named).filter(|path| path.is_file()).collect()
}

fn with_ending(stem: &Path, ending: &str) -> PathBuf {
    let mut name = stem.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

/// The files that an import names, or with a `profile` their variants. `None` if there is no such
/// file or directory.
pub fn imported(base: &Path, name: &str, profile: Option<&str>) -> Option<Vec<File>> {
    let hint = name.strip_suffix(']').and_then(|start| start.rsplit_once("[."));
    let (name, format) = hint.map_or((name, None), |(name, hint)| (name, Format::of(hint)));
    let suffix = profile.map(|profile| format!("-{profile}")).unwrap_or_default();
    let mut found = None;
    for path in expand(&base.join(name)) {
        let paths = match path.extension().filter(|_| hint.is_none()) {
            _ if path.is_dir() => existing(&path.join("application"), &suffix),
            Some(end) => {
                let ending = format!("{suffix}.{}", end.to_string_lossy());
                vec![with_ending(&path.with_extension(""), &ending)]
            }
            None => vec![with_ending(&path, &suffix)],
        };
        if paths.iter().all(|path| path.is_file()) {
            let files = paths.into_iter().map(|path| File { path, format });
            found.get_or_insert_with(Vec::new).extend(files);
        }
    }
    found
}

/// `path`, or with a `*` for one of its directories, that path in each of them.
pub fn expand(path: &Path) -> Vec<PathBuf> {
    let Some(star) = path.ancestors().find(|part| part.file_name().is_some_and(|name| name == "*"))
    else {
        return vec![path.into()];
    };
    let rest = path.strip_prefix(star).unwrap_or(path);
    let all = entries(&star.with_file_name(".")).into_iter().filter(|entry| entry.is_dir());
    all.map(|directory| directory.join(rest)).collect()
}

/// In order, and without Kubernetes' own `..data`.
fn entries(directory: &Path) -> Vec<PathBuf> {
    let all = fs::read_dir(directory).into_iter().flatten().flatten().take(MAX_TREE_ENTRIES + 1);
    let shown = all.filter(|entry| !entry.file_name().to_string_lossy().starts_with(".."));
    let mut paths: Vec<_> = shown.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// A directory in which each file's path is a key, and its text the value.
pub fn config_tree(root: &Path) -> Result<Document, Problem> {
    let (mut waiting, mut pairs, mut count) = (vec![(root.to_owned(), 0)], Vec::<Pair>::new(), 0);
    while let Some((path, depth)) = waiting.pop() {
        count += 1;
        if depth > MAX_TREE_DEPTH || count > MAX_TREE_ENTRIES {
            let cause = format!("it has over {MAX_TREE_ENTRIES} files or {MAX_TREE_DEPTH} levels");
            return Err(Problem::new(cause).in_file(root));
        }
        waiting.extend(entries(&path).into_iter().rev().map(|entry| (entry, depth + 1)));
        // A key store among the files is no setting.
        if path.is_file()
            && let Ok(text) = document::decode(document::read_bytes(&path)?)
        {
            let key = path.strip_prefix(root).unwrap_or(&path).to_string_lossy().replace('/', ".");
            let line = text.strip_suffix('\n').filter(|line| !line.contains('\n'));
            let value = line.map_or(&*text, |line| line.trim_end_matches('\r'));
            formats::push((key, value.into(), 0), &mut pairs)?;
        }
    }
    Ok(Document { source: Some(root.display().to_string()), pairs })
}
