//! The file that binds tokens to services. It holds only their digests.

use std::path::Path;

use crate::{
    document::{self, Problem},
    model::ServiceName,
    secrets::sha256_hex,
};

pub const FILE: &str = "service-tokens";
const HEADING: &str = "outrigger-service-tokens";
const FORMAT: u32 = 1;

#[derive(Default)]
pub struct ServiceTokens(Vec<(ServiceName, String)>);

impl ServiceTokens {
    /// Without the file there are none.
    pub fn read(directory: &Path) -> Result<Self, Problem> {
        let path = directory.join(FILE);
        if !path.exists() {
            return Ok(Self::default());
        }
        let text = document::read_text(&path)?;
        let lines = (1..)
            .zip(text.lines())
            .map(|(number, line)| (number, line.split_whitespace().collect::<Vec<_>>()));
        let mut lines =
            lines.filter(|(_, words)| words.first().is_some_and(|first| !first.starts_with('#')));
        if lines.next().is_none_or(|(_, words)| words != [HEADING, &FORMAT.to_string()]) {
            return Err(Problem::new(format_args!(
                "it must begin with \"{HEADING} {FORMAT}\", the format that this release reads"
            ))
            .in_file(&path));
        }
        let entry = |(number, words): (usize, Vec<&str>)| match words[..] {
            [name, digest]
                if digest.len() == 64
                    && let Ok(name) = name.parse() =>
            {
                Ok((name, digest.to_ascii_lowercase()))
            }
            _ => Err(Problem::new("expected a service's name, and its token's SHA-256 in hex")
                .on_line(number)
                .in_file(&path)),
        };
        lines.map(entry).collect::<Result<_, _>>().map(Self)
    }

    pub fn owner(&self, token: &[u8]) -> Option<&ServiceName> {
        let offered = sha256_hex(token);
        self.0.iter().find(|(_, digest)| *digest == offered).map(|(name, _)| name)
    }

    /// It takes the place of the service's earlier ones.
    pub fn set(&mut self, service: ServiceName, token: &str) {
        self.0.retain(|(name, _)| *name != service);
        self.0.push((service, sha256_hex(token.as_bytes())));
    }

    pub fn to_text(&self) -> String {
        let lines = self.0.iter().map(|(name, digest)| format!("{name} {digest}\n"));
        format!("{HEADING} {FORMAT}\n{}", lines.collect::<String>())
    }
}
