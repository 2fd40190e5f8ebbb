//! `outrigger import`.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{ArgAction, Args, CommandFactory, ValueEnum};
use serde_json::{Map, Value, json};

use super::{Ended, run::SpringFiles, settings, values};
use crate::{
    document,
    remote_config::{OWN_COPY, Reading, Round},
    rules,
    spring::imports::Imports,
};

#[derive(Args)]
pub struct Settings {
    /// application.yml or .properties, or their directory. A later one wins
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// The active profiles, separated by commas [default: spring.profiles.active]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    spring_profiles: Vec<String>,
    /// Convert Gateway's routes without these filters or predicates, for which they refuse otherwise
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    spring_waive: Vec<String>,
    /// Whether to read what the files import, from other files and from servers
    #[arg(long, value_name = "BOOL", default_value = "true", action = ArgAction::Set, value_parser = values::boolean)]
    spring_imports: bool,
    /// Print one part alone; the rules are then a file for --rules
    #[arg(long, value_name = "PART", ignore_case = true)]
    only: Option<Part>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Settings,
    Rules,
}

pub async fn run<Cli: CommandFactory>(given: Settings) -> Ended {
    let mut files = SpringFiles::new(Vec::new())?;
    let own = &mut files.settings;
    (own.spring_config, own.spring_profiles) = (given.files, given.spring_profiles);
    (own.spring_imports, own.spring_waive) = (given.spring_imports, given.spring_waive);
    let (mut reader, convert) = (files.reader(OWN_COPY)?, |all: &Imports<'_>| files.convert(all));
    let Reading { value, failures } = reader.read(Round::All, &convert).await;
    for failure in &failures {
        writeln!(io::stderr(), "note: {failure}; its settings are missing from the output")?;
    }
    let (converted, _) = value?;
    let command = Cli::command();
    let run = command.find_subcommand("run").ok_or("there is no run command")?;
    let mut keys = Map::new();
    for flag in run.get_arguments() {
        let key = settings::key(flag);
        let values: Vec<_> =
            converted.flags.iter().filter(|one| one.name == key).map(|one| &*one.value).collect();
        let pairs = values.iter().filter_map(|pair| pair.split_once('='));
        let value = match values[..] {
            [] => continue,
            _ if settings::takes_pairs(flag) => {
                pairs.map(|(key, value)| (key, json!(value))).collect()
            }
            [_, _, ..] if matches!(flag.get_action(), ArgAction::Append) => json!(values),
            [.., last] => typed(last),
        };
        keys.insert(key, value);
    }

    let rules = rules::to_json(&converted.rules);
    let printed = match given.only {
        Some(Part::Rules) => rules,
        Some(Part::Settings) => keys.into(),
        None => keys.into_iter().chain([("rules".into(), rules)]).collect(),
    };
    for difference in converted.differences.iter().filter(|_| given.only != Some(Part::Settings)) {
        writeln!(io::stdout(), "# note: {difference}")?;
    }
    write!(io::stdout(), "{}", document::to_yaml(&printed))?;
    for note in &converted.notes {
        writeln!(io::stderr(), "note: {note}")?;
    }
    if reader.has_sources() {
        let text = "the output does not follow the remote settings; --app-config does, for the app";
        writeln!(io::stderr(), "note: {text}")?;
    }
    Ok(ExitCode::SUCCESS)
}

/// So that a port or a switch is printed without quotes.
fn typed(text: &str) -> Value {
    let plain = serde_json::from_str(text)
        .ok()
        .filter(|value: &Value| value.is_u64() || value.is_boolean());
    plain.filter(|value| value.to_string().len() == text.len()).unwrap_or_else(|| json!(text))
}
