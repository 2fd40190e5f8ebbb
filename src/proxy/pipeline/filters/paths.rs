//! How the caller's URLs and the instance's map onto each other.

use http::{
    HeaderMap, HeaderValue,
    header::{HOST, LOCATION},
};

use crate::{
    catalog::Target,
    model::Address,
    proxy::call::{Call, headers},
    route,
    rules::{Rewrite, after_prefix},
};

/// The caller's `http://{authority}{outer}/x` is the instance's `{inner}/x`.
pub struct Mount {
    authority: String,
    outer: String,
    inner: String,
}

impl Mount {
    pub fn of(call: &Call) -> Self {
        let authority = match call.facts().addressed_to() {
            "" => format!("localhost:{}", call.caller.own_port),
            given => given.into(),
        };
        Self { authority, outer: call.prefix().into(), inner: String::new() }
    }

    pub fn rewrite(&mut self, rule: &Rewrite, call: &mut Call) -> Result<(), &'static str> {
        if *rule == Rewrite::default() {
            return Ok(());
        }
        let mut path = call.target.path();
        if let Some(rest) = after_prefix(path, &rule.strip_prefix) {
            self.outer += &rule.strip_prefix;
            path = rest;
        }
        for _ in 0..rule.strip_segments {
            let empty = path.len() - path.trim_start_matches('/').len();
            let end = path[empty..].find('/').map_or(path.len(), |end| empty + end);
            self.outer += &path[..end];
            path = &path[end..];
        }
        let path = match &rule.replace {
            Some((pattern, to)) if rule.replaces_all => pattern.0.replace_all(path, to),
            Some((pattern, to)) => pattern.0.replace(path, to),
            None => path.into(),
        };
        self.inner.insert_str(0, &rule.add_prefix);
        let slash = if path.is_empty() || path.starts_with('/') { "" } else { "/" };
        let mut path = format!("{}{slash}{path}", rule.add_prefix);
        if rule.merges_slashes {
            let mut last = ' ';
            path.retain(|next| (std::mem::replace(&mut last, next), next) != ('/', '/'));
        }
        call.target =
            route::with_path(&path, &call.target).ok_or("the rewritten path is not valid")?;
        Ok(())
    }

    /// For a step of `filters`, where a regex that only takes off the front counts as a prefix too.
    pub fn rewrite_as_step(&mut self, rule: &Rewrite, call: &mut Call) -> Result<(), &'static str> {
        let (before, outer) = (call.target.clone(), self.outer.len());
        self.rewrite(rule, call)?;
        if let Some(taken) = before.path().strip_suffix(call.target.path())
            && self.outer.len() == outer
        {
            self.outer += taken;
        }
        Ok(())
    }

    pub fn preserve_host(&self, call: &mut Call) {
        if let Ok(host) = HeaderValue::from_str(&self.authority) {
            call.headers.entry(HOST).or_insert(host);
            call.keeps_host = true;
        }
    }

    /// Sets `X-Forwarded-*`. Where an earlier proxy has described the original request, that stays.
    pub fn announce(&self, call: &mut Call) {
        let client = call.facts().client.to_canonical().to_string();
        let port = Address::split(&self.authority).1.unwrap_or("80");
        for (name, value, joint) in [
            ("x-forwarded-for", &*client, Some(", ")),
            ("x-forwarded-prefix", &self.outer, Some("")),
            ("x-forwarded-host", &self.authority, None),
            ("x-forwarded-proto", "http", None),
            ("x-forwarded-port", port, None),
        ] {
            if !value.is_empty()
                && (joint.is_some() || !call.headers.contains_key(name))
                && let Ok(value) = HeaderValue::from_str(value)
            {
                headers::extend(&mut call.headers, name, value, joint.unwrap_or_default());
            }
        }
    }

    /// Makes a `Location` that is on the instance lead back the way that the call came.
    pub fn redirect(&self, target: &Target, headers: &mut HeaderMap) {
        let location = headers.get(LOCATION).and_then(|value| value.to_str().ok());
        let rewritten = location.and_then(|location| self.outside(target, location));
        if let Some(Ok(location)) = rewritten.map(HeaderValue::try_from) {
            headers.insert(LOCATION, location);
        }
    }

    fn outside(&self, target: &Target, location: &str) -> Option<String> {
        let (origin, rest) = if location.starts_with('/') && !location.starts_with("//") {
            (String::new(), location)
        } else {
            let (scheme, after) = location.split_once("//")?;
            let (authority, rest) =
                after.split_at(after.find(['/', '?', '#']).unwrap_or(after.len()));
            let secure = match scheme.to_ascii_lowercase().as_str() {
                "http:" | "" => false,
                "https:" => true,
                _ => return None,
            };
            let named = Address::parse(authority, Some(if secure { 443 } else { 80 })).ok()?;
            let mut instances = target.endpoints.iter().map(|endpoint| &endpoint.instance);
            instances.find(|instance| instance.is_at(&named))?;
            (format!("http://{}", self.authority), rest)
        };
        let (path, tail) = rest.split_at(rest.find(['?', '#']).unwrap_or(rest.len()));
        let path = format!("{}{}", self.outer, after_prefix(path, &self.inner)?);
        // Two slashes at the front would name another host.
        let path = if path.is_empty() { "/" } else { &path };
        (!origin.is_empty() || !path.starts_with("//")).then(|| format!("{origin}{path}{tail}"))
    }
}
