//! A YAML or JSON document as a tree that remembers its lines.
//!
//! Scalars stay text. Whoever knows the schema gives them a type, so `version: 1.10` and
//! `zone: no` mean what they say.

use std::{borrow::Cow, collections::HashMap};

use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};
use serde_json::Value;

use super::Problem;

const MAX_MENDS: usize = 256;
/// Of repeated keys, so many are reported.
const MAX_REPEATS: usize = 16;
const MAX_KEY_BYTES: usize = 4096;
const MAX_DEPTH: usize = 64;
/// On the tree with its aliases expanded, counting a node as its text plus [`NODE_SIZE`].
const MAX_SIZE: usize = 128 << 20;
/// The same for a short text, to which each of its bytes adds a node's worth.
const MAX_SIZE_OF_LITTLE: usize = 16 << 20;
const NODE_SIZE: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub line: usize,
    pub content: Content,
    /// Whether it is text without quotes, to which YAML may give another type.
    is_plain: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Null,
    Text(String),
    List(Vec<Node>),
    /// No key occurs twice.
    Map(Vec<Entry>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub key: String,
    pub line: usize,
    pub value: Node,
}

impl Node {
    /// Parses one document. Text without any is [`Content::Null`].
    pub fn parse(text: &str) -> Result<Self, Problem> {
        Self::only(Self::parse_all(text)?)
    }

    /// The same, but the last value of a repeated key counts, as it does for kubectl. Each repeat
    /// is among the warnings.
    pub fn parse_leniently(text: &str) -> Result<(Self, Vec<Problem>), Problem> {
        let (documents, repeats) = Self::parse_mending(text)?;
        Ok((Self::only(documents)?, repeats))
    }

    fn only(documents: Vec<Self>) -> Result<Self, Problem> {
        let mut documents = documents.into_iter();
        match (documents.next(), documents.next()) {
            (_, Some(second)) => {
                Err(Problem::new("a second document starts here; keep to one").on_line(second.line))
            }
            (first, None) => {
                Ok(first.unwrap_or(Self { line: 1, content: Content::Null, is_plain: false }))
            }
        }
    }

    /// Parses the documents that are not empty.
    pub fn parse_all(text: &str) -> Result<Vec<Self>, Problem> {
        let (documents, repeats) = Self::parse_mending(text)?;
        repeats.into_iter().next().map_or(Ok(documents), Err)
    }

    fn parse_mending(text: &str) -> Result<(Vec<Self>, Vec<Problem>), Problem> {
        // People put a closing bracket under its key. YAML forbids that, and most parsers allow it.
        let mut text = Cow::from(text);
        for _ in 0..MAX_MENDS.min(MAX_SIZE / 8 / text.len().max(1)) {
            let problem = match Self::parse_strictly(&text) {
                Ok(documents) => return Ok(documents),
                Err(problem) => problem,
            };
            let Some(at) = closing_bracket(&text, &problem) else { return Err(problem) };
            text.to_mut().insert_str(at, "  ");
        }
        Self::parse_strictly(&text)
    }

    fn parse_strictly(text: &str) -> Result<(Vec<Self>, Vec<Problem>), Problem> {
        let max_size = MAX_SIZE.min(MAX_SIZE_OF_LITTLE + text.len().saturating_mul(NODE_SIZE));
        let text = with_start_marker(text);
        let mut builder = Builder {
            events: Parser::new_from_str(&text),
            anchors: HashMap::new(),
            repeats: Vec::new(),
            size: 0,
            max_size,
        };
        let mut documents = Vec::new();
        loop {
            match builder.next()? {
                (Event::StreamEnd, _) => return Ok((documents, builder.repeats)),
                (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
                (event, line) => {
                    let root = builder.node(event, line, 0)?;
                    documents.extend((root.content != Content::Null).then_some(root));
                }
            }
        }
    }

    /// `value` as if all of it stood on `line`.
    pub fn from_json(value: &Value, line: usize) -> Self {
        let node = |value| Self::from_json(value, line);
        let entry =
            |(key, value): (&String, _)| Entry { key: key.clone(), line, value: node(value) };
        let content = match value {
            Value::Null => Content::Null,
            Value::String(text) => Content::Text(text.clone()),
            Value::Array(items) => Content::List(items.iter().map(node).collect()),
            Value::Object(entries) => Content::Map(entries.iter().map(entry).collect()),
            other => Content::Text(other.to_string()),
        };
        Self { line, content, is_plain: false }
    }

    /// For changing a document and writing it back. Read its scalars with [`super::scalar`].
    pub fn to_value(&self) -> Value {
        match &self.content {
            Content::Null => Value::Null,
            Content::Text(text) if self.is_plain => super::yaml::unquoted(text),
            Content::Text(text) => text.as_str().into(),
            Content::List(items) => items.iter().map(Self::to_value).collect(),
            Content::Map(all) => all.iter().map(|one| (&*one.key, one.value.to_value())).collect(),
        }
    }

    pub fn text(&self) -> Result<&str, Problem> {
        match &self.content {
            Content::Text(text) => Ok(text),
            _ => Err(self.unexpected("a single value")),
        }
    }

    /// The entries of a map. A key left without a value counts as an empty map.
    pub fn entries(&self) -> Result<&[Entry], Problem> {
        match &self.content {
            Content::Map(entries) => Ok(entries),
            Content::Null => Ok(&[]),
            _ => Err(self.unexpected("keys with values")),
        }
    }

    /// The items of a list. Anything else counts as a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.content {
            Content::List(items) => items,
            Content::Null => &[],
            _ => std::slice::from_ref(self),
        }
    }

    fn unexpected(&self, expected: &str) -> Problem {
        let found = match &self.content {
            Content::Null => "nothing",
            Content::Text(text) if text.contains('\u{A0}') => "text with a no-break space in it",
            Content::Text(_) => "a single value",
            Content::List(_) => "a list",
            Content::Map(_) => "keys with values",
        };
        Problem::new(format_args!("expected {expected}, found {found}")).on_line(self.line)
    }

    /// About the memory that it takes.
    pub fn size(&self) -> usize {
        NODE_SIZE
            + match &self.content {
                Content::Null => 0,
                Content::Text(text) => text.len(),
                Content::List(items) => items.iter().map(Self::size).sum(),
                Content::Map(entries) => {
                    entries.iter().map(|entry| entry.key.len() + entry.value.size()).sum()
                }
            }
    }

    fn depth(&self) -> usize {
        let deepest = match &self.content {
            Content::List(items) => items.iter().map(Self::depth).max(),
            Content::Map(entries) => entries.iter().map(|entry| entry.value.depth()).max(),
            _ => None,
        };
        deepest.map_or(0, |depth| depth + 1)
    }
}

/// Without the marker, JSON could turn out to be a key, and the parser would hold all of its tokens.
fn with_start_marker(text: &str) -> Cow<'_, str> {
    let body = text.trim_start_matches([' ', '\r', '\n']);
    let lines = text[..text.len() - body.len()].trim_end_matches(' ');
    if body.starts_with('{') { format!("{lines}--- {body}").into() } else { text.into() }
}

/// Where the line begins whose closing bracket is not indented enough, if that is the `problem`.
fn closing_bracket(text: &str, problem: &Problem) -> Option<usize> {
    let lines = text.split_inclusive('\n').scan(0, |end, line| {
        *end += line.len();
        Some((*end - line.len(), line))
    });
    let mut lines = lines.skip(problem.line.unwrap_or(1).saturating_sub(1));
    let indent = |line: &str| line.len() - line.trim_start_matches(' ').len();
    let mut found = lines.next().filter(|_| problem.cause.contains("indent"))?;
    // For JSON within quotes, the error has the line on which they open.
    if problem.cause.contains("quoted") {
        found =
            lines.find(|(_, line)| !line.trim().is_empty() && indent(line) <= indent(found.1))?;
    }
    found.1.trim_start_matches(' ').starts_with([']', '}']).then_some(found.0)
}

struct Builder<'a> {
    events: Parser<'a, StrInput<'a>>,
    /// Each anchored node, with the size that a copy of it adds.
    anchors: HashMap<usize, (Node, usize)>,
    /// The keys that a map has again.
    repeats: Vec<Problem>,
    size: usize,
    max_size: usize,
}

impl<'a> Builder<'a> {
    fn next(&mut self) -> Result<(Event<'a>, usize), Problem> {
        match self.events.next() {
            Some(Ok((event, span))) => Ok((event, span.start.line())),
            Some(Err(error)) => Err(Problem::new(format_args!("invalid YAML: {}", error.info()))
                .on_line(error.marker().line())),
            None => Err(Problem::new("invalid YAML: it ends too early")),
        }
    }

    fn grow(&mut self, size: usize, depth: usize, line: usize) -> Result<(), Problem> {
        self.size += size;
        let cause = if depth > MAX_DEPTH {
            format!("it is nested more than {MAX_DEPTH} levels deep")
        } else if self.size > self.max_size {
            "it is too large once its aliases are expanded".into()
        } else {
            return Ok(());
        };
        Err(Problem::new(cause).on_line(line))
    }

    fn node(&mut self, event: Event<'a>, line: usize, depth: usize) -> Result<Node, Problem> {
        let size_before = self.size;
        self.grow(NODE_SIZE, depth, line)?;
        let is_plain = matches!(&event, Event::Scalar(_, ScalarStyle::Plain, _, tag) if tag.as_ref().is_none_or(|tag| tag.suffix != "str"));
        let (content, anchor) = match event {
            Event::Scalar(text, _, anchor, _) => {
                self.grow(text.len(), depth, line)?;
                let null = is_plain && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                (if null { Content::Null } else { Content::Text(text.into_owned()) }, anchor)
            }
            Event::SequenceStart(anchor, _) => (self.list(depth + 1)?, anchor),
            Event::MappingStart(anchor, _) => (self.map(depth + 1)?, anchor),
            Event::Alias(anchor) => {
                let (node, size) = self.anchors.get(&anchor).cloned().ok_or_else(|| {
                    Problem::new("an alias refers to what contains it").on_line(line)
                })?;
                self.grow(size, depth + node.depth(), line)?;
                return Ok(node);
            }
            _ => return Err(Problem::new("invalid YAML: expected a value").on_line(line)),
        };
        let node = Node { line, content, is_plain };
        if anchor != 0 {
            let size = self.size - size_before;
            self.grow(size, depth, line)?;
            self.anchors.insert(anchor, (node.clone(), size));
        }
        Ok(node)
    }

    fn list(&mut self, depth: usize) -> Result<Content, Problem> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => {
                    items.shrink_to_fit();
                    return Ok(Content::List(items));
                }
                (event, line) => items.push(self.node(event, line, depth)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Content, Problem> {
        let (mut entries, mut merged, mut keys) =
            (Vec::<Entry>::new(), Vec::new(), HashMap::<_, usize>::new());
        loop {
            let (name, line) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (event, line) => (self.node(event, line, depth)?, line),
            };
            let key = name.text()?.to_owned();
            if key.len() > MAX_KEY_BYTES {
                return Err(Problem::new(format_args!(
                    "a key is longer than {MAX_KEY_BYTES} bytes"
                ))
                .on_line(line));
            }
            let (event, value_line) = self.next()?;
            let value = self.node(event, value_line, depth)?;
            if key == "<<" && name.is_plain {
                for source in value.items() {
                    merged.extend_from_slice(source.entries()?);
                }
            } else if let Some(&position) = keys.get(&key) {
                let repeat = Problem::at(&key, "this key is given twice").on_line(line);
                self.repeats.extend((self.repeats.len() < MAX_REPEATS).then_some(repeat));
                entries[position].value = value;
            } else {
                keys.insert(key.clone(), entries.len());
                entries.push(Entry { key, line, value });
            }
        }
        entries.extend(merged.into_iter().filter(|one| keys.insert(one.key.clone(), 0).is_none()));
        entries.shrink_to_fit();
        Ok(Content::Map(entries))
    }
}
