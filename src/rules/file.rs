//! A rules file, and its changes.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use notify::{RecommendedWatcher, RecursiveMode, Watcher};
use tokio::{sync::Notify, time};

use super::{CaFiles, Rules, schema};
use crate::{
    document::{self, Content, Node, Problem},
    proto,
};

/// Catches what the system does not report: network file systems, and a link's far end.
const POLL: Duration = Duration::from_secs(1);
/// How long a file must stay the same to count as fully written.
const SETTLE: Duration = Duration::from_millis(50);

/// Reads and checks a rules file.
pub fn load(path: &Path, ca_files: CaFiles) -> Result<proto::Rules, Problem> {
    let root = Node::parse(&document::read_text(path)?);
    root.and_then(|root| interpret(&root, ca_files)).map_err(|problem| problem.in_file(path))
}

pub(super) fn interpret(root: &Node, ca_files: CaFiles) -> Result<proto::Rules, Problem> {
    let (mut rules, lines) = schema::read::<proto::Rules>(root)?;
    Rules::compile(&rules, ca_files).map_err(|problem| lines.locate(problem))?;
    // One spelling of each name, so that layers of rules meet on it.
    let services = rules.services.into_iter();
    rules.services = services.map(|(name, service)| (name.to_lowercase(), service)).collect();
    Ok(rules)
}

/// Follows a file through writes, renames over it and swaps of the links that lead to it.
pub struct RulesFile {
    path: PathBuf,
    ca_files: fn() -> CaFiles,
    seen: Option<Stamp>,
    hint: Arc<Notify>,
    _watcher: Option<RecommendedWatcher>,
}

/// Changes whenever the content does.
#[derive(PartialEq)]
struct Stamp {
    inode: u64,
    length: u64,
    modified: Option<SystemTime>,
    changed: (i64, i64),
}

impl RulesFile {
    pub fn open(path: &Path, ca_files: fn() -> CaFiles) -> Result<(Self, proto::Rules), Problem> {
        let hint = Arc::new(Notify::new());
        let watcher = watch(path, Arc::clone(&hint))
            .inspect_err(|error| tracing::debug!(%error, "the rules file is only polled"));
        let seen = stamp(path);
        let file = Self { path: path.into(), ca_files, seen, hint, _watcher: watcher.ok() };
        Ok((file, load(path, ca_files())?))
    }

    /// Waits for the file to change, and returns what it then says.
    pub async fn changed(&mut self) -> Result<proto::Rules, Problem> {
        loop {
            let _ = time::timeout(POLL, self.hint.notified()).await;
            let mut found = stamp(&self.path);
            while found != self.seen {
                time::sleep(SETTLE).await;
                let text = document::read_text(&self.path);
                let before = std::mem::replace(&mut found, stamp(&self.path));
                if found == before {
                    self.seen = found;
                    return self.reload(&text?).map_err(|problem| problem.in_file(&self.path));
                }
            }
        }
    }

    fn reload(&self, text: &str) -> Result<proto::Rules, Problem> {
        let root = Node::parse(text)?;
        if root.content == Content::Null {
            // Far more often a writer that has only just begun than a wish for no rules.
            return Err(Problem::new("it is empty; write {} to remove every rule"));
        }
        interpret(&root, (self.ca_files)())
    }
}

fn stamp(path: &Path) -> Option<Stamp> {
    use std::os::unix::fs::MetadataExt;
    let file = path.metadata().ok()?;
    Some(Stamp {
        inode: file.ino(),
        length: file.len(),
        modified: file.modified().ok(),
        changed: (file.ctime(), file.ctime_nsec()),
    })
}

/// Watches the directory, since a watch on the file would stay with the one that is replaced.
fn watch(path: &Path, hint: Arc<Notify>) -> notify::Result<RecommendedWatcher> {
    let path = std::path::absolute(path)?;
    let name = path.file_name().map(OsStr::to_owned);
    let concerns_us = move |changed: &PathBuf| {
        // Kubernetes updates a mounted ConfigMap by renaming its `..data` link.
        changed.file_name() == name.as_deref() || changed.ends_with("..data")
    };
    let mut watcher = notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
        if event.is_ok_and(|event| event.paths.iter().any(&concerns_us)) {
            hint.notify_one();
        }
    })?;
    watcher.watch(path.parent().unwrap_or(&path), RecursiveMode::NonRecursive)?;
    Ok(watcher)
}
