//! Connections, and the small HTTP client and server for everything but proxied calls.

mod dial;
mod fetch;
mod grpc;
mod headers;
mod payload;
mod resolve;
mod serve;
mod stream;
mod web_url;

pub use dial::{Dial, DialError, Secure};
pub use fetch::{Fetch, FetchError, Fetched};
pub use grpc::{grpc_channel, unpinged_grpc_channel};
pub use headers::{accepts_gzip, tokens};
pub use payload::Payload;
pub use resolve::{
    Records, Srv, address_records, configure_dns, dns_servers, resolve, service_records,
    text_records,
};
pub use serve::{Peer, accept, descriptor_limit, serve, serve_few};
pub use stream::Stream;
pub use web_url::WebUrl;
