//! Lists of instances. They are handled one instance at a time, since one tree of a large
//! registry would take many times the memory of its text.

use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};

use super::{Record, xml};
use crate::model::Status;

/// Eureka's digest of a whole registry, such as `DOWN_1_UP_4_`.
pub fn hash(statuses: impl Iterator<Item = Status>) -> String {
    let mut counts = [0_usize; Status::ALL.len()];
    statuses.for_each(|status| counts[status as usize] += 1);
    let counted = Status::ALL.into_iter().zip(counts).filter(|(_, count)| *count > 0);
    counted.map(|(status, count)| format!("{status}_{count}_")).collect()
}

/// Hands each instance of a JSON listing to `take`, and returns the listing's hash.
pub fn read_listing(body: &[u8], mut take: impl FnMut(Record)) -> Result<String, String> {
    #[derive(Deserialize)]
    struct Root<'a> {
        #[serde(borrow)]
        applications: Applications<'a>,
    }
    #[derive(Deserialize)]
    struct Applications<'a> {
        #[serde(rename = "apps__hashcode")]
        hash: Option<String>,
        #[serde(borrow)]
        application: Option<&'a RawValue>,
    }
    #[derive(Deserialize)]
    struct Application<'a> {
        name: Option<String>,
        #[serde(borrow)]
        instance: Option<&'a RawValue>,
    }

    let mut read = || {
        let Root { applications } = serde_json::from_slice(body)?;
        if applications.hash.is_none() && applications.application.is_none() {
            return Err(serde::de::Error::missing_field("application"));
        }
        for application in one_or_many(applications.application)? {
            let Application { name, instance } = serde_json::from_str(application.get())?;
            for instance in one_or_many(instance)? {
                // What cannot be read becomes a record without an address, and spoils no other.
                let mut record =
                    Record::from_value(&serde_json::from_str(instance.get()).unwrap_or_default());
                if record.app.is_empty() {
                    record.app = name.as_deref().unwrap_or_default().to_uppercase();
                }
                take(record);
            }
        }
        Ok::<_, serde_json::Error>(applications.hash.unwrap_or_default())
    };
    read().map_err(|error| format!("its answer is no Eureka listing in JSON: {error:.200}"))
}

/// Old servers write a list of one as that one.
fn one_or_many(raw: Option<&RawValue>) -> serde_json::Result<Vec<&RawValue>> {
    match raw {
        Some(list) if list.get().starts_with('[') => serde_json::from_str(list.get()),
        one => Ok(Vec::from_iter(one)),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Format {
    Json,
    Xml,
}

impl Format {
    pub fn content_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Xml => "application/xml",
        }
    }

    pub fn read_instance(self, body: &[u8]) -> Result<Record, String> {
        let root: Value = match self {
            Self::Json => serde_json::from_slice(body).map_err(|error| error.to_string())?,
            Self::Xml => xml::read(body)?,
        };
        let instance = root.get("instance").filter(|instance| instance.is_object());
        instance.map(Record::from_value).ok_or_else(|| "the root must be \"instance\"".into())
    }

    pub fn instance(self, record: &Record) -> String {
        match self {
            Self::Json => json!({"instance": record.to_value()}).to_string(),
            Self::Xml => xml::element("instance", &record.to_value()),
        }
    }

    /// `records` are those of one app, and at least one.
    pub fn application(self, records: &[&Record]) -> String {
        let application = self.bare_application(records);
        match self {
            Self::Json => format!(r#"{{"application":{application}}}"#),
            Self::Xml => application,
        }
    }

    /// `records` are sorted by app.
    pub fn applications(self, version: i64, hash: &str, records: &[&Record]) -> String {
        let apps = records.chunk_by(|a, b| a.app == b.app);
        let apps: Vec<_> = apps.map(|records| self.bare_application(records)).collect();
        match self {
            Self::Json => format!(
                r#"{{"applications":{{"versions__delta":"{version}","apps__hashcode":"{hash}","application":[{}]}}}}"#,
                apps.join(",")
            ),
            Self::Xml => format!(
                "<applications><versions__delta>{version}</versions__delta>\
                 <apps__hashcode>{hash}</apps__hashcode>{}</applications>",
                apps.concat()
            ),
        }
    }

    fn bare_application(self, records: &[&Record]) -> String {
        let name = json!(records.first().map(|record| &record.app));
        let values = records.iter().map(|record| record.to_value());
        match self {
            Self::Json => {
                let instances: Vec<_> = values.map(|value| value.to_string()).collect();
                format!(r#"{{"name":{name},"instance":[{}]}}"#, instances.join(","))
            }
            Self::Xml => {
                let instances: String =
                    values.map(|value| xml::element("instance", &value)).collect();
                format!("<application>{}{instances}</application>", xml::element("name", &name))
            }
        }
    }
}
