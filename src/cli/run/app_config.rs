//! Wiring up the app's settings.

use std::{
    collections::VecDeque,
    env,
    error::Error,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

use super::spring_files::SpringFiles;
use crate::{
    lifecycle::OwnAddress,
    remote_config::{APP_COPY, AppConfig, Follower, Reader, Resolved, as_variables},
    spring::{self, Converted, Inputs, imports::Imports},
};

/// A poll reads the settings once before its answers have come, and once or twice after.
const REMEMBERED: usize = 3;

/// What the app's settings are followed with.
pub struct Followed {
    files: SpringFiles,
    reader: Reader,
    /// What the Spring files gave at the start.
    started_with: Option<Converted>,
}

fn reader(files: &SpringFiles, own: Option<Reader>) -> Result<Option<Reader>, Box<dyn Error>> {
    let (flags, command) = (&files.settings.app_config, &files.settings.command);
    if command.is_empty() && (flags.app_config_env || flags.app_config_signal.is_some()) {
        return Err(
            "--app-config-env and --app-config-signal need the app's command, after --".into()
        );
    }
    if let Some(out) = &flags.app_config_out {
        let sources = flags.sources();
        let local = sources
            .iter()
            .filter(|source| !source.is_remote())
            .map(|source| Path::new(&source.rest));
        out.check(files.settings.spring_config.iter().map(PathBuf::as_path).chain(local))?;
    }
    if !flags.sources().is_empty() {
        return files.reader(APP_COPY).map(Some);
    }
    match own.filter(Reader::has_sources) {
        None if flags.are_needed() => {
            let advice = "give --app-config, or a Spring file that imports remote settings";
            Err(format!("the app's settings need a source: {advice}").into())
        }
        reader => Ok(reader),
    }
}

impl Followed {
    /// `None` if they are off. `own` has read what the Spring files import.
    pub fn new(
        files: SpringFiles,
        own: Option<Reader>,
        started_with: Option<Converted>,
    ) -> Result<Option<Self>, Box<dyn Error>> {
        Ok(reader(&files, own)?.map(|reader| Self { files, reader, started_with }))
    }

    pub fn start(self, address: OwnAddress) -> AppConfig {
        let Self { files, reader, started_with } = self;
        let flags = files.settings.app_config.clone();
        let sources = flags.sources();
        let always_polls = sources.iter().any(|source| !source.is_remote());
        let started_with = started_with.filter(|_| sources.is_empty());
        let judged = Mutex::new(VecDeque::new());
        let resolve = move |imports: &Imports<'_>| {
            let read = |inputs: &Inputs<'_>| spring::app_settings(inputs, &sources, files.seed);
            let settings = files.read(Some(imports), read)?;
            let Some(old) = &started_with else {
                return Ok(Resolved { settings, needs_restart: false });
            };
            // To convert a gateway's routes at every poll would keep the main thread busy.
            let (mut judged, key) =
                (judged.lock(), (settings.values.clone(), settings.encrypted.clone()));
            if let Some((_, needs_restart)) = judged.iter().find(|(known, _)| *known == key) {
                return Ok(Resolved { settings, needs_restart: *needs_restart });
            }
            // A copy that the sidecar could not start from is no good one.
            let needs_restart = !is_same(old, &files.convert(imports)?.0);
            judged.truncate(REMEMBERED - 1);
            judged.push_front((key, needs_restart));
            Ok(Resolved { settings, needs_restart })
        };
        let follower = Follower {
            reader,
            resolve: Box::new(resolve),
            interval: flags.app_config_interval,
            out: flags.app_config_out,
            gives_variables: flags.app_config_env,
            always_polls,
            address,
        };
        follower.start()
    }
}

fn is_same(old: &Converted, new: &Converted) -> bool {
    let flags =
        |all: &Converted| Vec::from_iter(all.flags.iter().map(|one| (one.name, one.value.clone())));
    old.rules == new.rules && flags(old) == flags(new)
}

/// A variable that the sidecar was started with stays as it is.
pub fn variables(settings: &spring::AppSettings) -> impl Iterator<Item = (String, String)> {
    as_variables(&settings.values).all.into_iter().filter(|(name, _)| env::var_os(name).is_none())
}
