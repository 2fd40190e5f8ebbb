//! Injecting into manifests. A document that gets no sidecar stays as it is, byte for byte.

use serde_json::Value;

use super::{
    inject::{Injector, Outcome, Skipped},
    templates::{self, Template},
};
use crate::document::{self, Node, Problem, items, text_of};

/// The new text, and warnings.
pub fn inject(injector: &Injector, text: &str) -> Result<(String, Vec<Problem>), Problem> {
    let lines: Vec<_> = text.split_inclusive('\n').collect();
    let (mut documents, mut lines_before) = (Vec::new(), 0);
    for lines in lines.chunk_by(|_, next| !is_marker(next)) {
        let (root, repeats) =
            parse(&lines.concat()).map_err(|problem| place(problem, lines_before))?;
        documents.push(Document { lines, lines_before, root, repeats });
        lines_before += lines.len();
    }
    let objects = documents.iter().flat_map(|one| items(&one.root["items"]).chain([&one.root]));
    let services = objects.filter(|one| one["kind"] == "Service" && one["apiVersion"] == "v1");
    let file = File { injector, services: services.collect() };

    let (mut output, mut warnings) = (String::new(), Vec::new());
    for Document { lines, lines_before, root, repeats } in &documents {
        let (mut after, mut own) = (root.clone(), Vec::new());
        file.inject(&mut after, &mut own).map_err(|problem| place(problem, *lines_before))?;
        if after == *root {
            output.extend(lines.iter().copied());
        } else {
            own.extend(repeats.iter().map(|repeat| Problem {
                cause: format!("{}; the last one is kept", repeat.cause),
                ..repeat.clone()
            }));
            // Such as the line in which Helm names the template.
            let is_heading =
                |line: &&&str| line.trim().is_empty() || line.starts_with('#') || is_marker(line);
            let heading = lines.iter().take_while(is_heading);
            output.extend(heading.map(|line| if is_marker(line) { "---\n" } else { line }));
            output += &document::to_yaml(&after);
        }
        warnings.extend(own.into_iter().map(|problem| place(problem, *lines_before)));
    }
    Ok((output, warnings))
}

struct Document<'a> {
    lines: &'a [&'a str],
    lines_before: usize,
    root: Value,
    repeats: Vec<Problem>,
}

fn place(problem: Problem, lines_before: usize) -> Problem {
    Problem { line: Some(lines_before + problem.line.unwrap_or(1)), ..problem }
}

/// What cannot be a workload need not even be valid.
fn parse(text: &str) -> Result<(Value, Vec<Problem>), Problem> {
    let as_json = serde_json::from_str(text).map(|root| (root, Vec::new()));
    as_json.or_else(|_| match Node::parse_leniently(text) {
        Ok((root, repeats)) => Ok((root.to_value(), repeats)),
        Err(_) if !text.contains("containers") => Ok(Default::default()),
        Err(problem) => Err(problem),
    })
}

/// YAML allows this nowhere but at the start of a document.
fn is_marker(line: &str) -> bool {
    line.strip_prefix("---")
        .is_some_and(|rest| rest.is_empty() || rest.starts_with(char::is_whitespace))
}

struct File<'a> {
    injector: &'a Injector,
    services: Vec<&'a Value>,
}

impl File<'_> {
    fn inject(&self, object: &mut Value, warnings: &mut Vec<Problem>) -> Result<(), Problem> {
        let kind = text_of(&object["kind"]);
        if kind.ends_with("List") && object["items"].is_array() {
            let mut items = object["items"].as_array_mut().into_iter().flatten();
            return items.try_for_each(|item| self.inject(item, warnings));
        }
        let name = format!("{kind}/{}", text_of(&object["metadata"]["name"]));
        let named = |cause: &dyn std::fmt::Display| Problem::at(&name, cause);
        let left = |reason| named(&format_args!("it gets no sidecar: {reason}"));
        let namespace = text_of(&object["metadata"]["namespace"]);
        for Template { at, obstacle } in templates::find(object) {
            if let Some(reason) = obstacle {
                warnings.push(left(reason));
                continue;
            }
            let pod = object.pointer_mut(&at).ok_or_else(|| named(&"it has no pod template"))?;
            let targets = self.targets(&namespace, &pod["metadata"]["labels"]);
            match self.injector.inject(pod, &targets).map_err(|problem| named(&problem))? {
                Outcome::Injected(own) => warnings.extend(own.iter().map(|one| named(one))),
                Outcome::Skipped(Skipped::AsAsked(reason) | Skipped::Unfit(reason)) => {
                    warnings.push(left(reason))
                }
            }
        }
        Ok(())
    }

    /// The TCP ports to which the file's Services lead, on pods with these labels.
    fn targets(&self, namespace: &str, labels: &Value) -> Vec<String> {
        let selects = |service: &&&Value| {
            let selector = service["spec"]["selector"].as_object().filter(|all| !all.is_empty());
            text_of(&service["metadata"]["namespace"]) == namespace
                && selector.is_some_and(|all| {
                    all.iter().all(|(key, value)| text_of(value) == text_of(&labels[key]))
                })
        };
        let ports =
            self.services.iter().filter(selects).flat_map(|one| items(&one["spec"]["ports"]));
        let tcp = ports.filter(|port| port["protocol"].is_null() || port["protocol"] == "TCP");
        tcp.map(|port| text_of(port.get("targetPort").unwrap_or(&port["port"]))).collect()
    }
}
