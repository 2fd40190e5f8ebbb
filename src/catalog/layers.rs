//! The rules of each source, and how they combine.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::{
    document::Problem,
    proto,
    rules::{self, CaFiles, Rules},
};

/// A later one's keys win over an earlier one's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    File,
    Control,
}

#[derive(Default, Serialize)]
pub struct Layers(BTreeMap<Source, Layer>);

#[derive(Default, Serialize)]
struct Layer {
    /// The last good ones.
    #[serde(skip)]
    rules: proto::Rules,
    version: Option<String>,
    /// Why the latest were rejected.
    error: Option<String>,
}

impl Layers {
    /// The rules of all the sources with this one's replaced. On an error, its last ones stay.
    pub fn replace(
        &mut self,
        source: Source,
        rules: Result<proto::Rules, Problem>,
    ) -> Result<Rules, Problem> {
        self.0.entry(source).or_default();
        let compiled = rules.and_then(|new| {
            let layers =
                self.0.iter().map(|(s, layer)| if *s == source { &new } else { &layer.rules });
            let merged =
                layers.fold(proto::Rules::default(), |base, top| rules::overlay(&base, top));
            Ok((Rules::compile(&merged, CaFiles::read())?, new))
        });

        let name = if source == Source::File { "file" } else { "control" };
        let layer = self.0.entry(source).or_default();
        let result = if compiled.is_ok() { "applied" } else { "rejected" };
        metrics::counter!("outrigger_rules_loads_total", "source" => name, "result" => result)
            .increment(1);
        match compiled {
            Ok((compiled, rules)) => {
                let version = rules::version(&rules);
                tracing::info!(source = name, version, "rules applied");
                *layer = Layer { rules, version: Some(version), error: None };
                Ok(compiled)
            }
            Err(error) => {
                tracing::error!(source = name, %error, "rules rejected; the last good ones stay");
                layer.error = Some(error.to_string());
                Err(error)
            }
        }
    }
}
