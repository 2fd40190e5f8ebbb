//! The environment, as documents.

use super::{
    formats::{self, Pair},
    properties::Document,
};
use crate::document::Problem;

const JSON_VARIABLE: &str = "SPRING_APPLICATION_JSON";

pub fn documents(variables: &[(String, String)]) -> Result<Vec<Document>, Problem> {
    let (json, plain): (Vec<_>, Vec<_>) =
        variables.iter().partition(|(name, value)| name == JSON_VARIABLE && !value.is_empty());
    let mut pairs: Vec<Pair> =
        plain.into_iter().map(|(n, value)| (n.clone(), value.clone(), 0)).collect();
    pairs.sort();
    let mut all = vec![Document { source: None, pairs }];
    for (name, text) in json {
        let read = formats::yaml(text).map_err(|problem| problem.in_file(name.as_ref()))?;
        all.extend(read.into_iter().map(|pairs| Document { source: Some(name.clone()), pairs }));
    }
    Ok(all)
}
