use std::{fmt, sync::Arc};

const MAX_BYTES: usize = 512;

/// The name of a lane, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lane(Arc<str>);

impl Lane {
    /// The metadata that puts an instance in a lane.
    pub const METADATA: &str = "lane";

    /// `None` for a blank name, which is no mark at all. A caller's may be of any length, and is cut.
    pub fn new(name: &str) -> Option<Self> {
        let name = name.trim();
        let name = &name[..name.floor_char_boundary(MAX_BYTES)];
        (!name.is_empty()).then(|| Self(name.to_lowercase().into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Lane {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
