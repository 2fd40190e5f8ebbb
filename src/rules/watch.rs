//! Following rules files through writes, renames, and swaps of the links that lead to them.

use std::{
    collections::HashMap,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use notify::{
    Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
    event::ModifyKind,
};
use parking_lot::Mutex;
use tokio::{sync::Notify, time};

use super::{CaFiles, files};
use crate::{
    document::{Content, Node, Problem},
    proto,
};

/// Catches what the system does not report: network file systems, and a link's far end.
const POLL: Duration = Duration::from_secs(1);
/// How long files must stay the same to count as fully written.
const SETTLE: Duration = Duration::from_millis(50);
/// The same when a file has gone, as it does for a moment while some editors save.
const SETTLE_AFTER_REMOVAL: Duration = Duration::from_millis(500);
/// How long to wait for a writer that has stopped writing and not closed its file.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub struct Watched {
    path: PathBuf,
    ca_files: fn() -> CaFiles,
    seen: Vec<(PathBuf, Stamp)>,
    news: Arc<News>,
    _watcher: Option<RecommendedWatcher>,
}

/// Changes whenever a file's content does.
#[derive(PartialEq)]
struct Stamp {
    inode: u64,
    length: u64,
    modified: Option<SystemTime>,
    changed: (i64, i64),
}

#[derive(Default)]
struct News {
    hint: Notify,
    /// The files that are open after a write, and when that was. Half a file is often valid YAML,
    /// so only this can tell that there is more to come.
    being_written: Mutex<HashMap<PathBuf, Instant>>,
}

impl Watched {
    /// Starts to watch, and returns what is there now.
    pub fn open(
        path: &Path,
        ca_files: fn() -> CaFiles,
    ) -> (Self, Result<proto::RulesUpdate, Problem>) {
        let news = Arc::new(News::default());
        let watcher = watch(path, Arc::clone(&news))
            .inspect_err(|error| tracing::debug!(%error, "the rules are only polled"));
        let watched =
            Self { path: path.into(), ca_files, seen: stamps(path), news, _watcher: watcher.ok() };
        let loaded = files::load(path, ca_files()).map(|rules| watched.versioned(&rules));
        (watched, loaded)
    }

    /// Waits for a change, and returns what the files then say.
    pub async fn changed(&mut self) -> Result<proto::RulesUpdate, Problem> {
        loop {
            let _ = time::timeout(POLL, self.news.hint.notified()).await;
            let mut found = stamps(&self.path);
            while found != self.seen {
                time::sleep(if found.len() < self.seen.len() {
                    SETTLE_AFTER_REMOVAL
                } else {
                    SETTLE
                })
                .await;
                let loaded = (!self.news.has_writer()).then(|| self.reload());
                let before = std::mem::replace(&mut found, stamps(&self.path));
                if let Some(loaded) = loaded.filter(|_| found == before) {
                    self.seen = found;
                    return loaded.map(|rules| self.versioned(&rules));
                }
            }
        }
    }

    /// The directory's own time counts too, since removing a file is also a change.
    fn versioned(&self, rules: &proto::Rules) -> proto::RulesUpdate {
        let own = self.path.metadata().and_then(|own| own.modified()).ok();
        super::versioned(
            rules,
            self.seen.iter().filter_map(|(_, stamp)| stamp.modified).max().max(own),
        )
    }

    /// Why the files are not to replace good rules: an empty one is far more often a writer that has
    /// only just begun, or has failed, than a wish for no rules.
    pub fn blank(&self) -> Option<Problem> {
        let paths = files::list(&self.path).ok()?;
        self.blank_among(&files::parse_all(&paths).ok()?)
    }

    fn blank_among(&self, parsed: &[(&Path, Node)]) -> Option<Problem> {
        let is_empty = |path: &&Path| path.metadata().is_ok_and(|file| file.len() == 0);
        let all_blank = parsed.iter().all(|(_, root)| root.content == Content::Null);
        let path = parsed
            .iter()
            .map(|(path, _)| *path)
            .find(is_empty)
            .or(all_blank.then_some(&self.path))?;
        Some(Problem::new("it is empty; write {} for no rules").in_file(path))
    }

    fn reload(&self) -> Result<proto::Rules, Problem> {
        let paths = files::list(&self.path)?;
        let parsed = files::parse_all(&paths)?;
        self.blank_among(&parsed).map_or_else(|| files::interpret(parsed, (self.ca_files)()), Err)
    }
}

impl News {
    fn has_writer(&self) -> bool {
        let mut files = self.being_written.lock();
        files.retain(|_, written| written.elapsed() < LONGEST_PAUSE);
        !files.is_empty()
    }

    fn note(&self, kind: EventKind, path: &Path) {
        // Only Linux reports the close that ends a write.
        if cfg!(target_os = "linux") && matches!(kind, EventKind::Modify(ModifyKind::Data(_))) {
            self.being_written.lock().insert(path.into(), Instant::now());
        } else if !matches!(kind, EventKind::Modify(ModifyKind::Metadata(_))) {
            self.being_written.lock().remove(path);
        }
        self.hint.notify_one();
    }
}

fn stamps(path: &Path) -> Vec<(PathBuf, Stamp)> {
    let stamp = |path: PathBuf| {
        // A link that leads nowhere counts too, so that its removal is a change.
        let file = path.metadata().or_else(|_| path.symlink_metadata()).ok()?;
        let (modified, changed) = (file.modified().ok(), (file.ctime(), file.ctime_nsec()));
        Some((path, Stamp { inode: file.ino(), length: file.len(), modified, changed }))
    };
    files::list(path).unwrap_or_default().into_iter().filter_map(stamp).collect()
}

/// Watches the directory, since a watch on a file would stay with the one that is replaced.
fn watch(path: &Path, news: Arc<News>) -> notify::Result<RecommendedWatcher> {
    let path = std::path::absolute(path)?;
    let only = (!path.is_dir()).then(|| path.clone());
    let directory = only.as_deref().and_then(Path::parent).unwrap_or(&path).to_owned();
    // Writes through a link happen where it leads.
    let far_end = only.as_ref().and_then(|file| file.canonicalize().ok());
    let far_directory = far_end.as_deref().and_then(Path::parent).map(Path::to_owned);
    let concerns_us = move |changed: &&PathBuf| match &only {
        // Kubernetes updates a mounted ConfigMap by renaming this link.
        _ if changed.ends_with("..data") => true,
        Some(file) => changed.file_name() == file.file_name() || Some(*changed) == far_end.as_ref(),
        None => files::is_rules_file(changed),
    };
    let on_event = move |event: notify::Result<Event>| {
        if let Ok(Event { kind, paths, .. }) = event {
            paths.iter().filter(&concerns_us).for_each(|path| news.note(kind, path));
        }
    };
    let config =
        Config::default().with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
    let mut watcher = RecommendedWatcher::new(on_event, config)?;
    watcher.watch(&directory, RecursiveMode::NonRecursive)?;
    if let Some(far_directory) = far_directory.filter(|far| *far != directory) {
        watcher.watch(&far_directory, RecursiveMode::NonRecursive)?;
    }
    Ok(watcher)
}
