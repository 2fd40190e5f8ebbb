//! The last good answers in `--state-dir`: a JSON object, with the sources of each request under
//! its description. So a copy serves only the server, name, profiles and label that it came from.

use std::collections::BTreeMap;

use crate::{
    spring::imports::{Answer, PropertySource},
    state::{Kind, StateDir},
};

const MAGIC: &str = "outrigger-config";
/// For what the Spring files import.
pub const OWN_COPY: Kind = Kind { name: "spring-imports", magic: MAGIC, format: 1 };
/// For `--app-config`.
pub const APP_COPY: Kind = Kind { name: "app-config", magic: MAGIC, format: 1 };

pub type Answers = BTreeMap<String, Answer>;

pub struct SavedCopy {
    directory: StateDir,
    kind: Kind,
    /// What the file holds, as far as is known.
    written: Answers,
    is_failing: bool,
}

impl SavedCopy {
    pub fn open(directory: StateDir, kind: Kind) -> Self {
        let decode = |body: &[u8]| {
            // The parser's own error may quote a value.
            serde_json::from_slice::<BTreeMap<String, Vec<PropertySource>>>(body)
                .map_err(|_| "its JSON cannot be read".to_owned())
        };
        let saved = directory.read(kind, decode).unwrap_or_default();
        let written = saved.into_iter().map(|(source, answer)| (source, answer.into())).collect();
        Self { directory, kind, written, is_failing: false }
    }

    pub(super) fn answers(&self) -> Answers {
        self.written.clone()
    }

    /// After a failure, the next call tries again.
    pub(super) async fn keep(&mut self, answers: &Answers) {
        if *answers == self.written {
            return;
        }
        let plain: BTreeMap<_, &[_]> =
            answers.iter().map(|(source, all)| (source, &**all)).collect();
        // Texts and numbers under text keys are always valid JSON.
        if let Ok(body) = serde_json::to_vec(&plain)
            && self.directory.try_write(self.kind, body, &mut self.is_failing).await
        {
            self.written = answers.clone();
        }
    }
}
