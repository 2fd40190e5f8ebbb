//! `outrigger import`.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{ArgAction, Args, CommandFactory, ValueEnum};
use serde_json::{Map, Value, json};

use super::{Ended, settings};
use crate::{document, rules};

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
    /// Print one part alone; the rules are then a file for --rules
    #[arg(long, value_name = "PART", ignore_case = true)]
    only: Option<Part>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Settings,
    Rules,
}

pub fn run<Cli: CommandFactory>(given: &Settings) -> Ended {
    let converted =
        settings::from_spring(&given.files, &given.spring_profiles, &given.spring_waive, &|_| {
            false
        })?;
    let command = Cli::command();
    let run = command.find_subcommand("run").ok_or("there is no run command")?;
    let mut keys = Map::new();
    for flag in run.get_arguments() {
        settings::spring_words(flag, &converted.flags)?;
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
    Ok(ExitCode::SUCCESS)
}

/// So that a port or a switch is printed without quotes.
fn typed(text: &str) -> Value {
    let plain = serde_json::from_str(text)
        .ok()
        .filter(|value: &Value| value.is_u64() || value.is_boolean());
    plain.filter(|value| value.to_string().len() == text.len()).unwrap_or_else(|| json!(text))
}
