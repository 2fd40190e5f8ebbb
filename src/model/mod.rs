//! Plain types that every other module shares.

mod address;
mod instance;
mod name;
mod outcome;

pub use address::Address;
pub use instance::{Directory, Instance, Instances, Metadata, Status};
pub use name::ServiceName;
pub use outcome::{Category, GrpcStatus, Outcome};

/// An error and its sources on one line, since the source usually holds the real cause.
pub fn cause_of(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for source in std::iter::successors(error.source(), |error| error.source()) {
        let cause = source.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
