//! Bodies, streamed in both directions.

mod reply;
mod streamed;
mod upload;

pub use reply::Reply;
pub use streamed::Streamed;
pub use upload::{Progress, Upload, UploadReader};

/// Why a body stopped short. hyper answers it by breaking the connection or stream, so that the
/// other side sees the truncation.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BodyError(String);

impl From<std::io::Error> for BodyError {
    fn from(error: std::io::Error) -> Self {
        Self(error.to_string())
    }
}
