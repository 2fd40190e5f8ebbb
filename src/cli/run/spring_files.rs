//! The flags of `run` as they were given, and what Spring's files make of them.

use std::{collections::HashSet, env, error::Error, ffi::OsString};

use clap::{ArgMatches, Args, Command, FromArgMatches};

use super::settings::Settings;
use crate::{
    cli::settings::{flags_of, is_given, spring_words, takes_pairs},
    document::Problem,
    remote_config::{Clients, Reader, SavedCopy},
    spring::{self, Converted, Flag, Inputs, imports::Imports},
    state::{Kind, StateDir},
};

#[derive(Clone)]
pub struct SpringFiles {
    /// Those after `run`, with the ones from the environment and `--config`.
    words: Vec<OsString>,
    given: HashSet<String>,
    /// Of `${random.…}`, so that two readings of the same settings agree.
    pub seed: u64,
    /// What those words alone say.
    pub settings: Settings,
}

fn command() -> Command {
    Settings::augment_args(Command::new("outrigger run").no_binary_name(true))
}

fn matches(words: &[OsString]) -> Result<ArgMatches, Problem> {
    command().try_get_matches_from(words).map_err(|error| Problem::new(error.kind()))
}

impl SpringFiles {
    pub fn new(words: Vec<OsString>) -> Result<Self, Problem> {
        let matches = matches(&words)?;
        let ids = matches.ids().map(|id| id.to_string());
        let given = ids.filter(|id| is_given(&matches, id)).collect();
        let settings =
            Settings::from_arg_matches(&matches).map_err(|error| Problem::new(error.kind()))?;
        Ok(Self { words, given, seed: fastrand::u64(..), settings })
    }

    pub fn read<T>(&self, imports: Option<&Imports<'_>>, read: impl FnOnce(&Inputs<'_>) -> T) -> T {
        let text = |(name, value): (OsString, OsString)| {
            name.into_string().ok().zip(value.into_string().ok())
        };
        read(&Inputs {
            paths: &self.settings.spring_config,
            profiles: &self.settings.spring_profiles,
            waived: &self.settings.spring_waive,
            environment: env::vars_os().filter_map(text).collect(),
            is_given: &|id| self.given.contains(id),
            imports,
        })
    }

    /// The files as flags and rules, and the settings with those flags.
    pub fn convert(&self, imports: &Imports<'_>) -> Result<(Converted, Settings), Problem> {
        let imports = Some(imports).filter(|_| self.settings.spring_imports);
        let resumed = fastrand::u64(..);
        fastrand::seed(self.seed);
        let converted = self.read(imports, spring::convert_imported);
        fastrand::seed(resumed);
        let converted = converted?;
        let settings = self.with(&converted.flags)?;
        Ok((converted, settings))
    }

    /// Spring's pairs come before those that are given, and so are added to.
    fn with(&self, found: &[Flag]) -> Result<Settings, Problem> {
        let (mut command, mut words) = (command(), Vec::new());
        command.build();
        for flag in flags_of(&command) {
            if takes_pairs(flag) || !self.given.contains(flag.get_id().as_str()) {
                words.extend(spring_words(flag, found)?.into_iter().map(OsString::from));
            }
        }
        words.extend(self.words.iter().cloned());
        Self::new(words).map(|both| both.settings)
    }

    /// `copy` is its file in `--state-dir`.
    pub fn reader(&self, copy: Kind) -> Result<Reader, Box<dyn Error>> {
        let Settings { registries, name, state_dir, .. } = &self.settings;
        let own = self.clone();
        let open_registry = move || {
            let unanswered = Imports::new(None, &|_| None);
            let flags = own.read(Some(&unanswered), spring::registry_flags);
            let settings = flags.and_then(|flags| own.with(&flags)).map_err(|e| e.to_string())?;
            settings.registries.first(settings.zone()).map_err(|error| error.to_string())
        };
        let clients = Clients::new(registries.for_remote_config()?, Box::new(open_registry));
        let directory = state_dir.as_deref().map(StateDir::open).transpose()?;
        let saved = directory.map(|directory| SavedCopy::open(directory, copy));
        Ok(Reader::new(clients, name.as_ref().map(|(_, spelled)| spelled.clone()), saved))
    }
}
