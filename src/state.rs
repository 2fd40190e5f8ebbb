//! The last good rules and endpoints, kept on disk for a start during an outage.
//! `proto/outrigger/v1/state.proto` describes the file.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    catalog::{Catalog, Source},
    model::{Directory, ServiceName},
    proto::{self, SavedState},
};

const STATE: Kind = Kind { name: "state", magic: "outrigger-state", format: 1 };
const MAX_BYTES: u64 = 256 << 20;
/// The pause after a write, and again for each MiB of it.
const PAUSE: Duration = Duration::from_millis(200);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

/// One of the directory's files. Its first line has the magic word, the format and a checksum.
#[derive(Clone, Copy)]
pub struct Kind {
    pub name: &'static str,
    pub magic: &'static str,
    pub format: u32,
}

#[derive(Clone)]
pub struct StateDir(PathBuf);

impl StateDir {
    pub fn open(path: &Path) -> Result<Self, String> {
        fs::create_dir_all(path)
            .map_err(|error| format!("--state-dir {}: {error}", path.display()))?;
        Ok(Self(path.into()))
    }

    /// What was saved.
    pub fn load(&self) -> SavedState {
        let decode = |body: &[u8]| SavedState::decode(body).map_err(|error| error.to_string());
        self.read(STATE, decode).unwrap_or_default()
    }

    /// A file that cannot be used is reported and set aside.
    pub fn read<T>(&self, kind: Kind, decode: impl Fn(&[u8]) -> Result<T, String>) -> Option<T> {
        let (path, mut bytes) = (self.0.join(kind.name), Vec::new());
        let cause =
            match File::open(&path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
                Err(error) => error.to_string(),
                Ok(_) => match kind.unframe(&bytes).and_then(decode) {
                    Ok(saved) => return Some(saved),
                    Err(cause) => cause,
                },
            };
        let aside = path.with_extension("damaged");
        let is_aside = fs::rename(&path, &aside).is_ok();
        let kept_as = if is_aside { aside } else { path }.display().to_string();
        tracing::error!(cause, kept_as, "the {} file is damaged; starting without it", kind.name);
        None
    }

    /// Saves each change, for ever. A write that fails leaves the last file as it was.
    pub async fn keep_saving(self, catalog: Arc<Catalog>) {
        let (mut changes, mut written, mut is_failing) = (catalog.changes(), 0, false);
        loop {
            let bytes = capture(&catalog).encode_to_vec();
            let (digest, mut pause) = (xxh3_64(&bytes), PAUSE * (1 + (bytes.len() >> 20) as u32));
            if digest != written {
                if self.try_write(STATE, bytes, &mut is_failing).await {
                    written = digest;
                } else {
                    pause = PAUSE_AFTER_FAILURE;
                    changes.mark_changed();
                }
                tokio::time::sleep(pause).await;
            }
            if changes.changed().await.is_err() {
                return;
            }
        }
    }

    /// Returns whether it worked. Of the failures in a row, which `is_failing` tells, it logs the first.
    pub async fn try_write(&self, kind: Kind, body: Vec<u8>, is_failing: &mut bool) -> bool {
        let directory = self.clone();
        let result = tokio::task::spawn_blocking(move || directory.write(kind, &body)).await;
        let result = result.unwrap_or_else(|error| Err(error.into()));
        if let Err(error) = &result {
            metrics::counter!("outrigger_state_write_failures_total").increment(1);
            if !*is_failing {
                tracing::warn!(%error, "cannot write the {} file; trying again", kind.name);
            }
        }
        *is_failing = result.is_err();
        result.is_ok()
    }

    /// For the end, when a change may still be waiting out its pause.
    pub fn save(&self, catalog: &Catalog) -> io::Result<()> {
        self.write(STATE, &capture(catalog).encode_to_vec())
    }

    /// Only the owner can read it, since rules may hold credentials. The draft has a fixed name, so
    /// that sidecars killed in mid-write leave one at most.
    fn write(&self, kind: Kind, body: &[u8]) -> io::Result<()> {
        use std::os::unix::fs::OpenOptionsExt;
        static WRITING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
        let (_writing, path) = (WRITING.lock(), self.0.join(kind.name));
        let draft = path.with_extension("new");
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        // On a full disk, half a file would only take the room that others need.
        file.write_all(&kind.frame(body))
            .and_then(|()| file.sync_all())
            .inspect_err(|_| drop(fs::remove_file(&draft)))?;
        fs::rename(draft, path)
    }
}

/// Gives the catalog the saved endpoints, which the first word from a live source replaces.
pub fn restore_endpoints(saved: &SavedState, catalog: &Catalog) {
    let services = saved.services.iter().filter_map(|service| {
        let instances = service.updated.iter().cloned().filter_map(proto::Instance::into_model);
        Some((service.service.parse().ok()?, instances.map(Arc::new).collect()))
    });
    let called: Vec<ServiceName> = saved.called.iter().flat_map(|name| name.parse()).collect();
    catalog.restore(services.collect::<Directory>(), &called);
}

fn capture(catalog: &Catalog) -> SavedState {
    let snapshot = catalog.snapshot();
    let services = snapshot.directory.iter().map(|(name, instances)| proto::Endpoints {
        service: name.to_string(),
        snapshot: true,
        updated: instances.iter().map(|instance| (&**instance).into()).collect(),
        ..Default::default()
    });
    let mut saved = SavedState {
        file_rules: catalog.rules_from(Source::File),
        control_rules: catalog.rules_from(Source::Control),
        services: services.collect(),
        called: snapshot.interests().map(|service| service.spec.name.to_string()).collect(),
    };
    saved.services.sort_by(|a, b| a.service.cmp(&b.service));
    saved.called.sort();
    saved
}

impl Kind {
    fn frame(self, body: &[u8]) -> Vec<u8> {
        let head = format!("{} {} {:016x}\n", self.magic, self.format, xxh3_64(body));
        [head.as_bytes(), body].concat()
    }

    fn unframe(self, bytes: &[u8]) -> Result<&[u8], String> {
        let mut parts = bytes.splitn(2, |byte| *byte == b'\n');
        let head = String::from_utf8_lossy(parts.next().unwrap_or_default());
        let (head, body): (Vec<_>, _) =
            (head.split(' ').take(4).collect(), parts.next().unwrap_or_default());
        match head[..] {
            [magic, ..] if magic != self.magic => Err(format!("it is no {} file", self.name)),
            [_, format, ..] if format.parse() != Ok(self.format) => {
                Err(format!("it has format {format:.10}, and this release reads {}", self.format))
            }
            [_, _, checksum] if checksum == format!("{:016x}", xxh3_64(body)) => Ok(body),
            _ => Err("its checksum does not match".into()),
        }
    }
}
