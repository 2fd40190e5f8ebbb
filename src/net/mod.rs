//! Connections, and the small HTTP client and server for everything but proxied calls.

mod dial;
mod fetch;
mod resolve;
mod serve;
mod stream;

pub use dial::{Dial, DialError, Secure};
pub use fetch::{Fetch, FetchError, Fetched, WebUrl};
pub use resolve::resolve;
pub use serve::{Peer, accept, serve};
pub use stream::Stream;
