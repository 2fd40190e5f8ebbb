//! Reading a JSON listing as a stream, one instance at a time.

use std::{
    cell::Cell,
    fmt,
    io::{self, BufReader, Read},
};

use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor,
    value::MapAccessDeserializer,
};
use serde_json::{Value, value::RawValue};

use super::Record;
use crate::registry::{MAX_ENTRY_BYTES, MAX_INSTANCES};

/// An entry of a list is skipped if it is too large, but must be read to its end for that.
const MAX_SKIPPED_BYTES: usize = 8 * MAX_ENTRY_BYTES;

/// Hands each instance of a listing to `take`, and returns the listing's hash.
pub fn read_listing(body: impl Read, mut take: impl FnMut(Record)) -> Result<String, String> {
    let ration = &Cell::new(MAX_ENTRY_BYTES);
    let mut found = Found {
        take: &mut take,
        count: 0,
        ration,
        hash: None,
        has_list: false,
        unnamed: Vec::new(),
    };
    let mut json = serde_json::Deserializer::from_reader(BufReader::new(Rationed(body, ration)));
    let mut read = Scan(Level::Root, &mut found).deserialize(&mut json).and_then(|()| json.end());
    if found.hash.is_none() && !found.has_list {
        read = read.and(Err(Error::missing_field("application")));
    }
    match read {
        Ok(()) => Ok(found.hash.unwrap_or_default()),
        Err(error) if error.is_io() => Err(error.to_string()),
        Err(error) => Err(format!("its answer is no Eureka listing in JSON: {error:.200}")),
    }
}

/// Fails when its ration of bytes is spent. Each instance is held whole, and brings a new one.
struct Rationed<'a, R>(R, &'a Cell<usize>);

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.get() == 0 {
            return Err(io::Error::other(format!(
                "an entry is larger than {MAX_ENTRY_BYTES} bytes"
            )));
        }
        self.0.read(buffer).inspect(|count| self.1.update(|left| left.saturating_sub(*count)))
    }
}

struct Found<'a> {
    count: usize,
    ration: &'a Cell<usize>,
    take: &'a mut dyn FnMut(Record),
    hash: Option<String>,
    has_list: bool,
    /// The instances that lack `app`, until their application's name is known.
    unnamed: Vec<Record>,
}

impl Found<'_> {
    fn instance<E: Error>(&mut self, value: &Value) -> Result<(), E> {
        self.ration.set(MAX_ENTRY_BYTES);
        self.count += 1;
        if self.count > MAX_INSTANCES {
            return Err(E::custom(format_args!("it has more than {MAX_INSTANCES} instances")));
        }
        match Record::from_value(value) {
            record if record.app.is_empty() && self.unnamed.len() < MAX_UNNAMED => {
                self.unnamed.push(record);
            }
            record => (self.take)(record),
        }
        Ok(())
    }
}

const MAX_UNNAMED: usize = 10_000;

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Root,
    Applications,
    /// This and the next are lists, but old servers write a list of one as that one.
    Application,
    Instance,
}

struct Scan<'a, 'b>(Level, &'a mut Found<'b>);

impl<'de> DeserializeSeed<'de> for Scan<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Scan<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let Self(level, found) = self;
        match level {
            Level::Application => while items.next_element_seed(Scan(level, found))?.is_some() {},
            Level::Instance => {
                // What cannot be read becomes a record without an address, and spoils no other.
                found.ration.set(MAX_SKIPPED_BYTES);
                while let Some(raw) = items.next_element::<Box<RawValue>>()? {
                    let text = Some(raw.get()).filter(|text| text.len() <= MAX_ENTRY_BYTES);
                    found.instance(
                        &serde_json::from_str(text.unwrap_or_default()).unwrap_or_default(),
                    )?;
                    found.ration.set(MAX_SKIPPED_BYTES);
                }
                found.ration.set(MAX_ENTRY_BYTES);
            }
            _ => return Err(Error::custom("found a list where an object belongs")),
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let Self(level, found) = self;
        if level == Level::Instance {
            return found.instance(&Value::deserialize(MapAccessDeserializer::new(entries))?);
        }
        let mut name = None::<String>;
        while let Some(key) = entries.next_key::<String>()? {
            match (level, key.as_str()) {
                (Level::Root, "applications") => {
                    entries.next_value_seed(Scan(Level::Applications, found))?;
                }
                (Level::Applications, "apps__hashcode") => found.hash = entries.next_value()?,
                (Level::Applications, "application") => {
                    found.has_list = true;
                    entries.next_value_seed(Scan(Level::Application, found))?;
                }
                (Level::Application, "name") => name = entries.next_value()?,
                (Level::Application, "instance") => {
                    entries.next_value_seed(Scan(Level::Instance, found))?;
                }
                _ => drop(entries.next_value::<IgnoredAny>()?),
            }
        }
        let app = name.unwrap_or_default().to_uppercase();
        for record in found.unnamed.drain(..) {
            (found.take)(Record { app: app.clone(), ..record });
        }
        Ok(())
    }
}
