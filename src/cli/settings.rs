//! Flags from three places: the command line, the environment and `--config`.
//!
//! What the last two give is checked one value at a time, so that an error names its source, and
//! is then added to the command line. So a flag is declared once, and works in all of them. Those
//! from Spring's files are added in the same way, once `run` can fetch what they import.

use std::{
    collections::HashMap,
    env,
    error::Error,
    ffi::OsString,
    path::{Path, PathBuf},
};

use clap::{
    Arg, ArgAction, ArgMatches, Command, CommandFactory, Parser, error::ErrorKind,
    parser::ValueSource,
};

use crate::{
    document::{self, Content, Node, Problem},
    proto, rules, spring,
};

const CONFIG: &str = "config";
const RULES: &str = "rules";
const SPRING_CONFIG: &str = "spring_config";

/// What a command needs beside its flags' values.
#[derive(Default)]
pub struct Carried {
    /// Those within `--config`.
    pub rules: Option<proto::Rules>,
    /// All that follow the command's name, from all three places.
    pub words: Vec<OsString>,
}

/// Exits with code 2 on a bad setting.
pub fn parse<P: Parser>() -> (P, Carried) {
    let (mut command, mut carried) = (P::command(), Carried::default());
    let mut words: Vec<OsString> = env::args_os().collect();
    let matches = command.try_get_matches_from_mut(&words).unwrap_or_else(|error| error.exit());
    if let Some((name, given)) = matches.subcommand()
        && let Some(subcommand) = command.find_subcommand(name).filter(|one| !one.is_hide_set())
        && let Some(position) = words.iter().skip(1).position(|word| word == name)
    {
        let more = from_environment_and_file(&flags_of(subcommand), given, &mut carried)
            .unwrap_or_else(|problem| exit_on(&problem));
        words.splice(position + 2..position + 2, more.into_iter().map(OsString::from));
        carried.words = words[position + 2..].into();
    }
    (P::parse_from(words), carried)
}

/// Exits with code 2, as for any bad setting.
pub fn exit_on(problem: &Problem) -> ! {
    clap::Error::raw(ErrorKind::InvalidValue, format!("{problem}\n")).exit()
}

pub fn flags_of(command: &Command) -> Vec<&Arg> {
    let flags = command.get_arguments().filter(|arg| arg.get_long().is_some());
    flags.filter(|flag| flag.get_action().takes_values()).collect()
}

pub fn is_given(matches: &ArgMatches, id: &str) -> bool {
    matches.value_source(id) == Some(ValueSource::CommandLine)
}

fn from_environment_and_file(
    flags: &[&Arg],
    given: &ArgMatches,
    carried: &mut Carried,
) -> Result<Vec<String>, Problem> {
    let config = given.try_get_one::<PathBuf>(CONFIG).ok().map(|path| {
        path.cloned()
            .or(env::var_os("OUTRIGGER_CONFIG").filter(|p| !p.is_empty()).map(PathBuf::from))
    });
    let mut in_file = match config.flatten() {
        Some(path) => from_file(&path, flags, carried).map_err(|problem| problem.in_file(&path))?,
        None => HashMap::new(),
    };

    let mut words = Vec::new();
    for flag in flags {
        let id = flag.get_id().as_str();
        if !is_given(given, id) {
            words.extend(from_environment(flag)?.or(in_file.remove(id)).unwrap_or_default());
        }
    }
    Ok(words)
}

pub fn spring_words(flag: &Arg, found: &[spring::Flag]) -> Result<Vec<String>, Problem> {
    let own = found.iter().filter(|one| one.name == key(flag));
    own.map(|one| {
        word(flag, &one.value)
            .map_err(|problem| Problem { cause: problem.cause, ..one.place.clone() })
    })
    .collect()
}

/// If `path` is a file for `run --config` that has rules in it, checks it all and returns them.
pub fn rules_within<P: CommandFactory>(path: &Path) -> Result<Option<proto::Rules>, Problem> {
    let root = document::read_text(path).and_then(|text| Node::parse(&text)).ok();
    let has_rules = root.is_some_and(|root| {
        root.entries().is_ok_and(|all| all.iter().any(|entry| entry.key == RULES))
    });
    let (mut command, mut carried) = (P::command(), Carried::default());
    command.build();
    if let Some(run) = command.find_subcommand("run").filter(|_| has_rules) {
        from_file(path, &flags_of(run), &mut carried).map_err(|problem| problem.in_file(path))?;
    }
    Ok(carried.rules)
}

/// The names of a command's flags, without the dashes.
pub fn flag_names<P: CommandFactory>(command: &str) -> Vec<String> {
    let all = P::command();
    let flags = all.find_subcommand(command).into_iter().flat_map(flags_of);
    flags.filter_map(Arg::get_long).map(String::from).collect()
}

pub fn check_value<P: CommandFactory>(
    command: &str,
    name: &str,
    value: &str,
) -> Result<(), String> {
    let all = P::command();
    let mut flags = all.find_subcommand(command).into_iter().flat_map(flags_of);
    let flag = flags.find(|flag| flag.get_long() == Some(name)).ok_or("there is no such flag")?;
    word(flag, value).map(drop).map_err(|problem| problem.cause)
}

/// An empty variable counts as unset, since templates leave them so.
fn from_environment(flag: &Arg) -> Result<Option<Vec<String>>, Problem> {
    let name = format!("OUTRIGGER_{}", key(flag).to_ascii_uppercase());
    let Some(text) = env::var_os(&name).filter(|text| !text.is_empty()) else { return Ok(None) };
    let text = text.into_string().map_err(|_| Problem::at(&name, "it is not UTF-8"))?;
    if is_service_link(&name, &text) {
        return Ok(None);
    }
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

/// The kubelet tells pods of a Service named `outrigger-app` as `OUTRIGGER_APP_PORT=tcp://10.96.0.7:80`.
fn is_service_link(name: &str, value: &str) -> bool {
    let scheme = value.split_once("://").map(|(scheme, _)| scheme);
    name.ends_with("_PORT") && matches!(scheme, Some("tcp" | "udp" | "sctp"))
}

fn from_file(
    path: &Path,
    flags: &[&Arg],
    carried: &mut Carried,
) -> Result<HashMap<String, Vec<String>>, Problem> {
    let flags: Vec<_> = flags.iter().filter(|flag| flag.get_id() != CONFIG).collect();
    let keys: Vec<_> = flags.iter().map(|flag| key(flag)).collect();
    let mut found = HashMap::new();
    for entry in Node::parse(&document::read_text(path)?)?.entries()? {
        let locate = |problem: Problem| problem.under(&entry.key).on_line(entry.line);
        if ["services", "defaults"].contains(&entry.key.as_str()) {
            return Err(locate(Problem::new(
                "this is a key of rules; give their file with --rules",
            )));
        }
        let flag = flags
            [document::look_up_key(&entry.key, &keys).map_err(Problem::new).map_err(locate)?];
        let is_sidecar = keys.iter().any(|key| key == SPRING_CONFIG);
        if is_sidecar && flag.get_id() == RULES && matches!(entry.value.content, Content::Map(_)) {
            carried.rules = Some(rules::from_tree(path, entry.value.clone()).map_err(locate)?);
            continue;
        }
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

pub fn key(flag: &Arg) -> String {
    flag.get_long().unwrap_or_default().replace('-', "_")
}

pub fn takes_pairs(flag: &Arg) -> bool {
    flag.get_value_names().is_some_and(|names| names.iter().any(|name| name.contains('=')))
}
