//! What settings are read from.

use std::path::PathBuf;

use super::imports::Imports;

pub struct Inputs<'a> {
    /// Files or directories; a later one wins.
    pub paths: &'a [PathBuf],
    /// If there are any, they replace `spring.profiles.active`.
    pub profiles: &'a [String],
    /// Gateway's filters and predicates that routes may do without.
    pub waived: &'a [String],
    pub environment: Vec<(String, String)>,
    /// Whether a flag, named as in `--config`, has a value from elsewhere, which wins.
    pub is_given: &'a dyn Fn(&str) -> bool,
    /// Without them, what the files import is not read.
    pub imports: Option<&'a Imports<'a>>,
}
