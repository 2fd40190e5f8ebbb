//! Outgoing connections, and the small HTTP client for everything but proxied calls.

mod dial;
mod fetch;
mod resolve;
mod stream;

pub use dial::{Dial, DialError, Secure};
pub use fetch::{Fetch, FetchError, Fetched, WebUrl};
pub use resolve::resolve;
pub use stream::Stream;
