//! One item of `spring.config.import`, such as `optional:nacos:orders.yaml?group=shop`.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    ConfigServer,
    Nacos,
    Consul,
    /// From the working directory.
    File,
    /// From the directory of the file that was named.
    ClassPath,
    /// From the directory of the file that imports it.
    Relative,
    ConfigTree,
    /// Such as `vault:`.
    Other,
}

const PREFIXES: [(&str, Kind); 7] = [
    ("configserver", Kind::ConfigServer),
    ("nacos", Kind::Nacos),
    ("consul", Kind::Consul),
    ("file", Kind::File),
    ("classpath", Kind::ClassPath),
    ("resource", Kind::Relative),
    ("configtree", Kind::ConfigTree),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Location {
    pub kind: Kind,
    pub is_optional: bool,
    /// What follows the prefix. It may hold a password.
    pub rest: String,
}

impl Location {
    pub fn parse(text: &str) -> Self {
        let plain = text.trim().strip_prefix("optional:");
        let (is_optional, text) = (plain.is_some(), plain.unwrap_or(text).trim());
        let is_prefix = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        let (kind, rest) = match text.split_once(':').filter(|(word, _)| is_prefix(word)) {
            Some((word, rest)) => match PREFIXES.iter().find(|(prefix, _)| *prefix == word) {
                Some((_, kind)) => (*kind, rest),
                None => (Kind::Other, text),
            },
            None => (Kind::Relative, text),
        };
        Self { kind, is_optional, rest: rest.trim().into() }
    }

    /// Those of a list with commas. URLs after a Config Server's are more of its servers.
    pub fn list(text: &str) -> Vec<Self> {
        Self::split(text, |last, next| last.kind == Kind::ConfigServer && next.is_url())
    }

    /// Those of `--app-config`, where a URL means a Config Server, and a location may have a comma.
    pub fn of_flag(text: &str) -> Result<Vec<Self>, String> {
        let continues = |last: &Self, next: &Self| match next.is_url() {
            true => last.kind == Kind::ConfigServer || last.is_url(),
            false => last.kind == Kind::Consul && next.kind == Kind::Relative,
        };
        let mut all = Self::split(text, continues);
        for location in all.iter_mut().filter(|location| location.is_url()) {
            location.kind = Kind::ConfigServer;
        }
        // Such as a server's address without its scheme.
        let is_odd = |one: &Self| {
            one.kind == Kind::Other || (one.kind == Kind::Relative && one.rest.contains(':'))
        };
        if all.is_empty() || all.iter().any(is_odd) {
            return Err("write it as a Config Server's URL, or as in spring.config.import, with \
                        configserver:, nacos:, consul:, file: or configtree:"
                .into());
        }
        Ok(all)
    }

    fn split(text: &str, continues: impl Fn(&Self, &Self) -> bool) -> Vec<Self> {
        let mut all = Vec::<Self>::new();
        for next in text.split(',').filter(|part| !part.trim().is_empty()).map(Self::parse) {
            match all.last_mut() {
                Some(last) if !next.is_optional && continues(last, &next) => {
                    last.rest += &format!(",{}", next.rest);
                }
                _ => all.push(next),
            }
        }
        all
    }

    fn is_url(&self) -> bool {
        self.kind == Kind::Other
            && ["http://", "https://"].iter().any(|scheme| self.rest.starts_with(scheme))
    }

    pub fn is_remote(&self) -> bool {
        matches!(self.kind, Kind::ConfigServer | Kind::Nacos | Kind::Consul)
    }
}

/// The value of `name` in the query of a location.
pub fn parameter<'a>(location: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = location.split_once('?')?.1.split('&').filter_map(|pair| pair.split_once('='));
    pairs.find_map(|(key, value)| (key == name).then_some(value))
}

pub fn without_query(location: &str) -> &str {
    location.split('?').next().unwrap_or_default()
}
