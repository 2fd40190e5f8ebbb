//! The discovery locator, which gives every service a route.

use serde_json::{Value, json};

use super::{
    definition::Definition, filters, predicates::Predicates, resilience, settings::Gateway,
};
use crate::spring::{
    patterns::replacement,
    read::{Found, Scope},
};

/// What stands for the service's name, as in an alias.
const SERVICE: &str = "{service}";
const USUAL_PATH: &str = "Path='/' + serviceId + '/**'";
const USUAL_FILTER: &str = "RewritePath='/' + serviceId + '/?(?<remaining>.*)', '/${remaining}'";

pub struct Locator {
    /// For a name in any letter case.
    pub alias: Found<Value>,
    /// The same, for the one case that Gateway takes.
    pub exact_alias: Found<Value>,
    /// Whether the file has chosen that case, or left it to the registry.
    pub has_own_case: bool,
    /// Whether it does no more than the sidecar does for any service's name.
    pub is_plain: bool,
}

/// `None` if it is off. `is_upper_case` is how the registry lists names.
pub fn convert(gateway: &Gateway<'_>, is_upper_case: bool) -> Option<Locator> {
    let locator = gateway.at("discovery.locator");
    let Some(on) = locator.set_to("enabled", true) else {
        locator.ignore("");
        return None;
    };
    locator.ignore("route-id-prefix");
    let list = |key, usual| match locator.has(key) {
        true => Definition::list(&locator.at(key)),
        false => vec![Definition::short(on.gives(usual))],
    };
    let given = list("predicates", USUAL_PATH);
    let says = |method| given.iter().any(|one| one.name == "Path" && one.mentions(method));
    let is_lower = locator.set_to("lower-case-service-id", true).is_some() || says("toLowerCase");
    let is_upper = says("toUpperCase") || (is_upper_case && !is_lower);

    let mut refusals = Vec::from_iter(expressions(gateway, &locator));
    let predicates =
        Predicates::of(gateway, &evaluated(gateway, "predicate", &given, &mut refusals));
    let base = gateway.base_path();
    let prefix = match &predicates.paths[..] {
        [path] => {
            path.strip_suffix("/**").and_then(|path| path.strip_suffix(SERVICE)?.strip_suffix('/'))
        }
        _ => None,
    };
    let Some(prefix) = prefix.filter(|prefix| !prefix.contains(['*', '?', '{'])) else {
        locator.dismiss_whole(
            "no service is located, as the Path is not like '/prefix/' + serviceId + '/**'",
        );
        return None;
    };
    refusals.extend(predicates.refusal.clone());

    let own = evaluated(gateway, "filter", &list("filters", USUAL_FILTER), &mut refusals);
    let (given, strips) = without_name(gateway.with_default_filters(own), prefix);
    let path = format!("{base}{prefix}/{SERVICE}/**");
    let mut alias = filters::convert(gateway, &given, &path);
    resilience::timeouts(gateway, None, &mut alias);
    if strips && !base.is_empty() {
        filters::insert(&mut alias, json!({"rewrite": {"add_prefix": base}}), true);
    }
    for reason in refusals {
        filters::insert(&mut alias, json!({"deny": reason}), true);
    }
    let has_keys =
        alias.as_object().is_some_and(|keys| keys.values().any(|value| !value.is_null()));
    let is_plain = !has_keys && strips && prefix.is_empty() && predicates.matching.is_null();
    (alias["path"], alias["path_form"]) = (json!(path), json!("decoded"));
    (alias["strip_prefix"], alias["match"]) =
        (json!((!strips).then_some(false)), predicates.matching);

    let mut exact = alias.clone();
    let (start, other) = (regex::escape(&(base + prefix)), if is_upper { "a-z" } else { "A-Z" });
    exact["match"]["path"] = json!({"regex": format!("{start}/[^/{other}]+(?s:/.*)?")});
    exact["match"]["path_form"] = json!("decoded");
    let has_own_case = is_lower || says("toUpperCase");
    Some(Locator { alias: on.gives(alias), exact_alias: on.gives(exact), has_own_case, is_plain })
}

/// Why located calls are refused, if Java code chooses the services or their addresses.
fn expressions(gateway: &Gateway<'_>, locator: &Scope<'_>) -> Option<String> {
    let usual =
        [("include-expression", "true".into()), ("url-expression", format!("lb://{SERVICE}"))];
    let refusals = usual.into_iter().filter_map(|(key, usual): (_, String)| {
        let given = locator.as_written(key)?;
        let is_usual =
            evaluate(&given.value).is_ok_and(|text| text.replace("lb:http:", "lb:") == usual);
        (!is_usual).then(|| gateway.refusal("key", key, given.id, "has no counterpart")).flatten()
    });
    refusals.reduce(|first, _| first)
}

/// Each argument of the locator's predicates and filters is an expression.
fn evaluated(
    gateway: &Gateway<'_>,
    kind: &str,
    given: &[Definition],
    refusals: &mut Vec<String>,
) -> Vec<Definition> {
    let evaluated = given.iter().filter_map(|one| {
        let is_pattern = |one: &Definition| matches!(one.name.as_str(), "Path" | "RewritePath");
        let filled =
            one.map(evaluate).and_then(|one| match one.mentions(SERVICE) && !is_pattern(&one) {
                true => Err("needs the service's name".into()),
                false => Ok(one),
            });
        filled
            .map_err(|cause| refusals.extend(gateway.refusal(kind, &one.name, one.id, &cause)))
            .ok()
    });
    evaluated.collect()
}

/// Spring's expression language, as far as it joins texts, numbers and the service's name.
fn evaluate(expression: &str) -> Result<String, String> {
    let unknown = || "has an expression that the sidecar cannot work out".to_owned();
    let (mut text, mut rest) = (String::new(), expression.trim());
    while !rest.is_empty() {
        let (term, after) = match rest.chars().next().filter(|first| matches!(first, '\'' | '"')) {
            Some(quote) => rest[1..].split_once(quote).ok_or_else(unknown)?,
            None => match rest.split_at(rest.find('+').unwrap_or(rest.len())) {
                (word, after)
                    if word.trim().parse::<f64>().is_ok()
                        || matches!(word.trim(), "true" | "false") =>
                {
                    (word.trim(), after)
                }
                (word, after) => match word.trim().strip_prefix("serviceId") {
                    Some("" | ".toLowerCase()" | ".toUpperCase()") => (SERVICE, after),
                    _ => return Err(unknown()),
                },
            },
        };
        text += term;
        rest = match after.trim() {
            "" => "",
            more => more.strip_prefix('+').ok_or_else(unknown)?.trim_start(),
        };
    }
    Ok(text)
}

/// Takes out the filter that removes the path's start up to the service's name, if the first to
/// look at the path does. An alias removes that itself, so that the service's routes see the rest.
fn without_name(mut all: Vec<Definition>, prefix: &str) -> (Vec<Definition>, bool) {
    let start = format!("{prefix}/{SERVICE}");
    let first = all
        .iter()
        .position(|one| matches!(one.name.as_str(), "StripPrefix" | "RewritePath" | "SetPath"));
    let is_prefixed = all[..first.unwrap_or(0)].iter().any(|one| one.name == "PrefixPath");
    let removes_start = |one: &Definition| match one.name.as_str() {
        "StripPrefix" => {
            !is_prefixed
                && one.get(0, "parts").unwrap_or("1").parse() == Ok(start.matches('/').count())
        }
        "RewritePath" => {
            let rest = one
                .get(0, "regexp")
                .and_then(|regex| regex.trim_start_matches('^').strip_prefix(&start));
            let to = replacement(one.get(1, "replacement").unwrap_or_default());
            let group = to.strip_prefix("/${").and_then(|name| name.strip_suffix('}'));
            let wanted = group.map(|name| format!("(?<{name}>.*)"));
            rest.and_then(|rest| rest.strip_prefix("/?").or(rest.strip_prefix('/')))
                .is_some_and(|rest| Some(rest) == wanted.as_deref())
        }
        _ => false,
    };
    let strips =
        first.filter(|first| removes_start(&all[*first])).map(|first| all.remove(first)).is_some();
    // Once the start has changed, a regex with the service's name no longer finds it.
    let mut position = 0;
    all.retain(|one| {
        position += 1;
        !one.mentions(SERVICE) || (!strips && Some(position - 1) == first)
    });
    let name_as_group = |value: &str| match value.trim_start_matches('^').strip_prefix(&start) {
        _ if value.contains("${") || value.contains(r"$\") => {
            Ok(value.replace(SERVICE, "${service}"))
        }
        Some(rest) => Ok(format!("{prefix}/(?<service>[^/]+){rest}")),
        None => Ok(value.to_owned()),
    };
    let adapt = |one: Definition| {
        one.map(name_as_group).ok().filter(|_| one.mentions(SERVICE)).unwrap_or(one)
    };
    (all.into_iter().map(adapt).collect(), strips)
}
