//! Rules from a file, or from a directory of files.

use std::{
    collections::HashMap,
    ffi::OsStr,
    path::{Path, PathBuf},
};

use super::{CaFiles, Rules, schema};
use crate::{
    document::{self, Content, Node, Problem},
    proto,
};

const MAX_FILES: usize = 10_000;
/// Of all files' trees together, as for one file's.
const MAX_SIZE: usize = 128 << 20;
/// So that the rules fit a message of the stream.
const MAX_ENCODED_BYTES: usize = 32 << 20;

/// Reads and checks the rules at `path`.
pub fn load(path: &Path, ca_files: CaFiles) -> Result<proto::Rules, Problem> {
    interpret(parse_all(&list(path)?)?, ca_files)
}

/// Reads and checks rules that are part of the file at `path`.
pub fn from_tree(path: &Path, root: Node) -> Result<proto::Rules, Problem> {
    interpret(vec![(path, root)], CaFiles::unread())
}

/// Not editors' swap and backup files, nor the dotted entries of a mounted ConfigMap.
pub(super) fn is_rules_file(path: &Path) -> bool {
    let text = |part: Option<&OsStr>| part.unwrap_or_default().to_string_lossy().to_lowercase();
    !text(path.file_name()).starts_with('.')
        && ["yaml", "yml", "json"].contains(&&*text(path.extension()))
}

/// `path` itself, or the rules files directly in it.
pub(super) fn list(path: &Path) -> Result<Vec<PathBuf>, Problem> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let problem = |cause: String| Problem::new(cause).in_file(path);
    let entries = path.read_dir().map_err(|error| problem(format!("cannot read it: {error}")))?;
    let files = entries.flatten().map(|entry| entry.path()).filter(|path| is_rules_file(path));
    let mut files: Vec<_> = files.filter(|file| !file.is_dir()).take(MAX_FILES + 1).collect();
    if files.len() > MAX_FILES {
        return Err(problem(format!("it has more than {MAX_FILES} rules files")));
    }
    files.sort();
    Ok(files)
}

pub(super) fn parse_all(files: &[PathBuf]) -> Result<Vec<(&Path, Node)>, Problem> {
    let parse = |file: &Path| Node::parse(&document::read_text(file)?).map_err(|p| p.in_file(file));
    let (mut all, mut size) = (Vec::new(), 0);
    for file in files {
        let root = parse(file)?;
        size += root.size();
        if size > MAX_SIZE {
            return Err(
                Problem::new("with the files before it, the rules are too large").in_file(file)
            );
        }
        all.push((&**file, root));
    }
    Ok(all)
}

/// Joins the files, none of which may say what another does, and checks the whole.
pub(super) fn interpret(
    files: Vec<(&Path, Node)>,
    ca_files: CaFiles,
) -> Result<proto::Rules, Problem> {
    let (mut whole, mut sources, mut owners) =
        (proto::Rules::default(), Vec::new(), HashMap::new());
    for (file, root) in files.into_iter().filter(|(_, root)| root.content != Content::Null) {
        let (mut part, lines) = schema::read::<proto::Rules>(&root).map_err(|p| p.in_file(file))?;
        drop(root);
        let services = std::mem::take(&mut part.services);
        let sections = schema::to_json(&part);
        let sections = sections.as_object().into_iter().flat_map(|keys| keys.keys().cloned());
        for key in sections.chain(services.keys().map(|name| format!("services.{name}"))) {
            if let Some(other) =
                owners.insert(key.to_lowercase(), file).filter(|other| *other != file)
            {
                let cause = format!("{} has this too; keep it in one file", other.display());
                return Err(lines.locate(Problem::at(&key, cause)).in_file(file));
            }
        }
        prost::Message::merge(&mut whole, &*prost::Message::encode_to_vec(&part))
            .map_err(Problem::new)?;
        whole.services.extend(services);
        sources.push((file, lines));
    }
    if prost::Message::encoded_len(&whole) > MAX_ENCODED_BYTES {
        return Err(Problem::new(format_args!(
            "the rules are larger than {} MiB",
            MAX_ENCODED_BYTES >> 20
        )));
    }
    Rules::compile(&whole, ca_files).map_err(|problem| {
        match sources.iter().max_by_key(|(_, lines)| lines.nearest(&problem.key)) {
            Some((file, lines)) => lines.locate(problem).in_file(file),
            None => problem,
        }
    })?;
    // One spelling of each name, so that layers of rules meet on it.
    let to_fold = whole.services.extract_if(.., |name, _| *name != name.to_lowercase());
    let folded: Vec<_> = to_fold.map(|(name, keys)| (name.to_lowercase(), keys)).collect();
    whole.services.extend(folded);
    Ok(whole)
}
