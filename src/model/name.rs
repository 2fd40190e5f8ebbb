use std::{
    borrow::{Borrow, Cow},
    fmt,
    str::FromStr,
    sync::Arc,
};

const MAX_LENGTH: usize = 255;

/// A service's name in lower case, safe to use as a path segment, header value or metric label.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServiceName(Arc<str>);

#[derive(Debug, thiserror::Error)]
#[error(
    "a service name has 1 to {MAX_LENGTH} bytes, with no spaces and none of / \\ \" ? # , in it"
)]
pub struct InvalidName;

impl ServiceName {
    /// The form under which `text` is looked up. It allocates only when there is case to fold.
    pub fn fold(text: &str) -> Cow<'_, str> {
        if text.bytes().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii()) {
            Cow::Owned(text.to_lowercase())
        } else {
            Cow::Borrowed(text)
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for ServiceName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let barred = |c: char| c.is_control() || c.is_whitespace() || "/\\\"?#,".contains(c);
        if text.is_empty() || text.len() > MAX_LENGTH || text.contains(barred) {
            return Err(InvalidName);
        }
        Ok(Self(Self::fold(text).into()))
    }
}

impl Borrow<str> for ServiceName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ServiceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
