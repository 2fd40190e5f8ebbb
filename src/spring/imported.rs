//! Converting settings of which some are a server's, and so may be secrets.

use super::{
    Converted, client, convert,
    native::{Flag, Native},
    read::{self, Inputs, imports::Imports},
    registries,
};
use crate::document::Problem;

/// A shorter value is no secret, and would be found in any sentence.
const SHORTEST_SECRET: usize = 6;
const HIDDEN: &str = "…";

/// As [`convert`], with the notes about imports, and with no server's value in any text.
pub fn convert_imported(inputs: &Inputs<'_>) -> Result<Converted, Problem> {
    let Some(imports) = inputs.imports else { return convert(inputs) };
    let mut converted = convert(inputs).map_err(|problem| redact(problem, imports))?;
    let report = imports.report.borrow();
    converted.flags.retain(|flag| flag.name != "info" || !report.withheld.contains(&flag.place));
    let cause =
        "it is not shown; /actuator/info is open to other hosts, and its value is a server's";
    let withheld = report.withheld.iter().map(|one| Problem { cause: cause.into(), ..one.clone() });
    let notes = converted.notes.into_iter().chain(report.notes.iter().cloned()).chain(withheld);
    converted.notes = notes.map(|note| redact(note, imports)).collect();
    Ok(converted)
}

/// The flags that name the registry, from the local settings alone: a Config Server that is found
/// there cannot tell them.
pub fn registry_flags(inputs: &Inputs<'_>) -> Result<Vec<Flag>, Problem> {
    let properties = read::load(inputs)?;
    let (root, mut native) = (properties.root(), Native::new(&properties, inputs.is_given));
    let has_others = registries::convert(&root, &mut native);
    client::convert(&root, &mut native, has_others);
    native.finish().map(|(flags, _)| flags)
}

/// Hides whatever its cause quotes of a server's value, and any such value that it holds whole.
pub fn redact(problem: Problem, imports: &Imports<'_>) -> Problem {
    let report = imports.report.borrow();
    let sources = report.answers.iter().flat_map(|sources| sources.iter());
    let values =
        || sources.clone().flat_map(|source| &source.pairs).map(|(_, text, _)| text.trim());
    let is_secret = |quoted: &str| {
        let quoted = quoted.to_lowercase();
        values().map(|value| format!("{value:?}").to_lowercase()).any(|value| {
            // The name of a placeholder is what the user must be told.
            value.contains(&quoted) && !value.contains(&format!("${{{quoted}}}"))
        })
    };
    let mut is_escaped = false;
    let parts = problem.cause.split(|c| {
        let is_quote = c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        is_quote
    });
    let shown = |(at, part)| if at % 2 == 1 && is_secret(part) { HIDDEN } else { part };
    let mut cause = parts.enumerate().map(shown).collect::<Vec<_>>().join("\"");
    for value in values().filter(|value| value.len() >= SHORTEST_SECRET) {
        for spelling in [value.to_owned(), value.to_lowercase(), value.escape_debug().to_string()] {
            cause = cause.replace(&spelling, HIDDEN);
        }
    }
    Problem { cause, ..problem }
}
