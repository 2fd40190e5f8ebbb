//! The file of `--app-config-out`.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    path::{Path, PathBuf},
};

use serde_json::json;
use tempfile::NamedTempFile;

use super::variables::as_variables;
use crate::document;

#[derive(Clone, Copy, PartialEq)]
enum Syntax {
    Json,
    Yaml,
    Properties,
    Env,
}

#[derive(Clone)]
pub struct OutFile {
    path: PathBuf,
    syntax: Syntax,
}

impl OutFile {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let syntax = match text.rsplit_once('.').map(|(_, end)| end.to_ascii_lowercase()).as_deref()
        {
            Some("json") => Syntax::Json,
            Some("yaml" | "yml") => Syntax::Yaml,
            Some("properties") => Syntax::Properties,
            Some("env") => Syntax::Env,
            _ => return Err("its name must end in .json, .yaml, .yml, .properties or .env"),
        };
        Ok(Self { path: text.into(), syntax })
    }

    /// Whether it could be written. `inputs` are the files and directories that settings are read from.
    pub fn check<'a>(&self, mut inputs: impl Iterator<Item = &'a Path>) -> Result<(), String> {
        let is_same = |one: &Path, other: &Path| {
            one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
        };
        let name = self.path.file_name().unwrap_or_default().to_string_lossy();
        let is_springs = matches!(self.syntax, Syntax::Yaml | Syntax::Properties)
            && (name.starts_with("application") || name.starts_with("bootstrap"));
        if inputs.any(|input| {
            is_same(input, &self.path) || (is_springs && is_same(input, self.directory()))
        }) {
            return Err(format!(
                "--app-config-out {}: settings are read from there; name another file",
                self.path.display()
            ));
        }
        self.draft().map(drop).map_err(|error| self.failed(&error))
    }

    pub(super) fn exists(&self) -> bool {
        self.path.is_file()
    }

    pub(super) fn holds_variables(&self) -> bool {
        self.syntax == Syntax::Env
    }

    /// A reader sees the old file or the new one, and only the owner can read either.
    pub(super) async fn write(&self, values: &BTreeMap<String, String>) -> Result<(), String> {
        let (own, text) = (self.clone(), self.render(values));
        let replace = move || {
            let mut draft = own.draft()?;
            draft.write_all(text.as_bytes())?;
            draft.as_file().sync_all()?;
            draft.persist(&own.path).map(drop).map_err(|failure| failure.error)
        };
        let written = tokio::task::spawn_blocking(replace).await;
        written.unwrap_or_else(|error| Err(error.into())).map_err(|error| self.failed(&error))
    }

    fn directory(&self) -> &Path {
        self.path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(".".as_ref())
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        tempfile::Builder::new().prefix(".outrigger-").tempfile_in(self.directory())
    }

    fn failed(&self, error: &io::Error) -> String {
        format!("--app-config-out {}: cannot write it: {}", self.path.display(), error.kind())
    }

    fn render(&self, values: &BTreeMap<String, String>) -> String {
        match self.syntax {
            Syntax::Json => format!("{:#}\n", json!(values)),
            Syntax::Yaml => document::to_yaml(&json!(values)),
            Syntax::Properties => {
                let line = |(key, value): (&String, &String)| {
                    format!("{}={}\n", for_java(key, true), for_java(value, false))
                };
                values.iter().map(line).collect()
            }
            Syntax::Env => {
                let all = as_variables(values).all;
                all.iter().map(|(name, value)| format!("{name}={}\n", for_shell(value))).collect()
            }
        }
    }
}

/// In ASCII, which every reader of the format takes alike.
fn for_java(text: &str, is_key: bool) -> String {
    let mut escaped = String::new();
    for (at, c) in text.char_indices() {
        match c {
            '\\' => escaped += r"\\",
            '\n' => escaped += r"\n",
            '\r' => escaped += r"\r",
            '\t' => escaped += r"\t",
            ' ' | '=' | ':' | '#' | '!' if is_key || at == 0 => escaped.extend(['\\', c]),
            ' '..='~' => escaped.push(c),
            _ => escaped
                .extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04X}"))),
        }
    }
    escaped
}

/// A shell reads it back exactly, and runs nothing. Of the ways to write that, this is the one that
/// most dotenv libraries read alike.
fn for_shell(text: &str) -> String {
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.,/:@%+".contains(c)) {
        text.into()
    } else if !text.contains(['\'', '\\']) {
        format!("'{text}'")
    } else {
        let escaped = ['\\', '"', '$', '`']
            .into_iter()
            .fold(text.to_owned(), |text, c| text.replace(c, &format!("\\{c}")));
        format!("\"{escaped}\"")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::spring::Format;

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn every_file_reads_back_as_it_was_written(
            values in prop::collection::btree_map("[a-z :=#!é<-]{1,6}", "[ -~\n\r\t\u{85}\u{A0}é😀]{0,12}", 1..5)
        ) {
            for name in ["a.json", "a.yaml", "a.properties"] {
                let text = OutFile::parse(name).unwrap().render(&values);
                let read: BTreeMap<_, _> = match name {
                    "a.json" => serde_json::from_str(&text).unwrap(),
                    _ => {
                        let documents = Format::of(name).unwrap().parse(text.clone().into());
                        documents.unwrap().concat().into_iter().map(|(key, value, _)| (key, value)).collect()
                    }
                };
                prop_assert_eq!(&read, &values, "{}", text);
            }
        }
    }
}
