//! A body that stopped short.

/// hyper answers it by breaking the connection or stream, so that the other side sees the truncation.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BodyError(pub String);

impl From<std::io::Error> for BodyError {
    fn from(error: std::io::Error) -> Self {
        Self(error.to_string())
    }
}
