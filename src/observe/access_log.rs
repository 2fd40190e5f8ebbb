//! One line of JSON for each call, written by a thread of its own.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};

use super::record::{Detail, Record, count_dropped};

const QUEUE: usize = 8192;
/// Lines gather for this long, so that a busy sidecar does not wake the writer for each.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Default)]
pub struct AccessLog(Arc<(Mutex<Queue>, Condvar)>);

#[derive(Default)]
struct Queue {
    records: Vec<Arc<Record>>,
    is_busy: bool,
}

impl AccessLog {
    /// `-` is standard output.
    pub fn open(path: &Path) -> Result<Self, String> {
        let start = || {
            let mut file =
                (path != Path::new("-")).then(|| LogFile::open(path.into())).transpose()?;
            let (log, writer) =
                (Self::default(), std::thread::Builder::new().name("access-log".into()));
            let own = log.clone();
            writer.spawn(move || {
                own.write_for_ever(|lines| match &mut file {
                    Some(file) => file.append(lines),
                    None => io::stdout().write_all(lines),
                })
            })?;
            Ok(log)
        };
        start().map_err(|error: io::Error| {
            format!("cannot open --access-log {}: {error}", path.display())
        })
    }

    pub(super) fn offer(&self, record: Arc<Record>) {
        let mut queue = self.0.0.lock();
        if queue.records.len() >= QUEUE {
            return count_dropped("access_log", 1);
        }
        queue.records.push(record);
        if !std::mem::replace(&mut queue.is_busy, true) {
            self.0.1.notify_one();
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.0.0.lock().is_busy
    }

    fn write_for_ever(&self, mut write: impl FnMut(&[u8]) -> io::Result<()>) {
        loop {
            let mut queue = self.0.0.lock();
            while queue.records.is_empty() {
                queue.is_busy = false;
                self.0.1.wait(&mut queue);
            }
            let records = std::mem::take(&mut queue.records);
            drop(queue);
            let lines: String = records
                .iter()
                .map(|record| format!("{}\n", record.to_json(Detail::Attempts)))
                .collect();
            if let Err(error) = write(lines.as_bytes()) {
                count_dropped("access_log", records.len());
                if crate::log_limit::is_due("access_log") {
                    tracing::warn!(%error, "cannot write the access log");
                }
            }
            std::thread::sleep(PAUSE);
        }
    }
}

struct LogFile {
    path: PathBuf,
    file: File,
}

impl LogFile {
    fn open(path: PathBuf) -> io::Result<Self> {
        Ok(Self { file: File::options().append(true).create(true).mode(0o640).open(&path)?, path })
    }

    /// Follows the name, so that rotation needs no signal.
    fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        let own = self.file.metadata()?.ino();
        if !fs::metadata(&self.path).is_ok_and(|named| named.ino() == own) {
            *self = Self::open(self.path.clone())?;
        }
        self.file.write_all(lines)
    }
}
