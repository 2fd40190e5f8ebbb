//! Flags from three places: the command line, the environment and `--config`.
//!
//! What the last two give is checked one value at a time, so that an error names its source, and
//! is then added to the command line. So a flag is declared once, and works in all three.

use std::{
    collections::HashMap,
    env,
    error::Error,
    ffi::OsString,
    path::{Path, PathBuf},
};

use clap::{Arg, ArgAction, ArgMatches, Command, Parser, error::ErrorKind, parser::ValueSource};

use crate::document::{self, Content, Node, Problem};

const CONFIG: &str = "config";

/// Exits with code 2 on a bad setting.
pub fn parse<P: Parser>() -> P {
    let mut command = P::command();
    let mut words: Vec<OsString> = env::args_os().collect();
    let matches = command.try_get_matches_from_mut(&words).unwrap_or_else(|error| error.exit());
    if let Some((name, given)) = matches.subcommand()
        && let Some(subcommand) = command.find_subcommand(name)
        && let Some(position) = words.iter().skip(1).position(|word| word == name)
    {
        let more = from_elsewhere(subcommand, given).unwrap_or_else(|problem| {
            clap::Error::raw(ErrorKind::InvalidValue, format!("{problem}\n")).exit()
        });
        words.splice(position + 2..position + 2, more.into_iter().map(OsString::from));
    }
    P::parse_from(words)
}

fn from_elsewhere(command: &Command, given: &ArgMatches) -> Result<Vec<String>, Problem> {
    let flags: Vec<_> = command.get_arguments().filter(|arg| arg.get_long().is_some()).collect();
    let flags: Vec<_> = flags.into_iter().filter(|flag| flag.get_action().takes_values()).collect();
    let config = given.try_get_one::<PathBuf>(CONFIG).ok().map(|path| {
        path.cloned()
            .or(env::var_os("OUTRIGGER_CONFIG").filter(|p| !p.is_empty()).map(PathBuf::from))
    });
    let mut in_file = match config.flatten() {
        Some(path) => from_file(&path, &flags).map_err(|problem| problem.in_file(&path))?,
        None => HashMap::new(),
    };

    let mut words = Vec::new();
    for flag in flags {
        let id = flag.get_id().as_str();
        if given.value_source(id) != Some(ValueSource::CommandLine) {
            words.extend(from_environment(flag)?.or(in_file.remove(id)).unwrap_or_default());
        }
    }
    Ok(words)
}

/// An empty variable counts as unset, since templates leave them so.
fn from_environment(flag: &Arg) -> Result<Option<Vec<String>>, Problem> {
    let name = format!("OUTRIGGER_{}", key(flag).to_ascii_uppercase());
    let Some(text) = env::var_os(&name).filter(|text| !text.is_empty()) else { return Ok(None) };
    let text = text.into_string().map_err(|_| Problem::at(&name, "it is not UTF-8"))?;
    let mut values: Vec<String> = Vec::new();
    for part in text.split(',') {
        // In a list of K=V pairs, a part without = is the rest of a value that has a comma.
        match values.last_mut() {
            Some(last) if !(takes_pairs(flag) && part.contains('=')) => {
                *last += &format!(",{part}")
            }
            _ => values.push(part.into()),
        }
    }
    let words = values.iter().map(|value| word(flag, value).map_err(|p| p.under(&name)));
    words.collect::<Result<_, _>>().map(Some)
}

fn from_file(path: &Path, flags: &[&Arg]) -> Result<HashMap<String, Vec<String>>, Problem> {
    let flags: Vec<_> = flags.iter().filter(|flag| flag.get_id() != CONFIG).collect();
    let keys: Vec<_> = flags.iter().map(|flag| key(flag)).collect();
    let mut found = HashMap::new();
    for entry in Node::parse(&document::read_text(path)?)?.entries()? {
        let locate = |problem: Problem| problem.under(&entry.key).on_line(entry.line);
        let flag = flags
            [document::look_up_key(&entry.key, &keys).map_err(Problem::new).map_err(locate)?];
        let words = words(flag, &entry.value).map_err(locate)?;
        if found.insert(flag.get_id().to_string(), words).is_some() {
            return Err(locate(Problem::new("this key is given twice")));
        }
    }
    Ok(found)
}

fn words(flag: &Arg, node: &Node) -> Result<Vec<String>, Problem> {
    let of = |node: &Node, prefix: &str| {
        word(flag, &format!("{prefix}{}", node.text()?))
            .map_err(|problem| problem.on_line(node.line))
    };
    match &node.content {
        Content::Null => Ok(Vec::new()),
        Content::Map(pairs) if takes_pairs(flag) => {
            pairs.iter().map(|pair| of(&pair.value, &format!("{}=", pair.key))).collect()
        }
        Content::List(items) if matches!(flag.get_action(), ArgAction::Append) => {
            items.iter().map(|item| of(item, "")).collect()
        }
        _ => Ok(vec![of(node, "")?]),
    }
}

/// `--flag=value`, if the flag takes that value.
fn word(flag: &Arg, value: &str) -> Result<String, Problem> {
    let word = format!("--{}={value}", flag.get_long().unwrap_or_default());
    let alone = Command::new("outrigger").no_binary_name(true).arg(flag.clone());
    let Err(error) = alone.try_get_matches_from([&word]) else { return Ok(word) };

    let choices = flag.get_possible_values();
    let choices: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
    let unknown = document::look_up(value, &choices).err().filter(|_| !choices.is_empty());
    Err(Problem::new(error.source().map(ToString::to_string).or(unknown).unwrap_or_else(|| {
        let text = error.to_string();
        text.lines().next().unwrap_or_default().trim_start_matches("error: ").into()
    })))
}

fn key(flag: &Arg) -> String {
    flag.get_long().unwrap_or_default().replace('-', "_")
}

fn takes_pairs(flag: &Arg) -> bool {
    flag.get_value_names().is_some_and(|names| names.iter().any(|name| name.contains('=')))
}
