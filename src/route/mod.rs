//! What a request says about where it should go. No I/O, and the time is passed in.

mod access;
mod alias;
mod facts;
mod key;
mod loopback;
mod matching;
mod naming;
mod normal;
mod split;
mod trace;
mod virtual_ip;

#[cfg(test)]
mod tests;

pub use access::allows;
pub use alias::takes;
pub use facts::{Facts, LANE, PIN};
pub use key::key_or_cookie;
pub use loopback::{A_SERVICE_ADDRESS, ServiceAddresses, is_service_address};
pub use matching::{matches, unmet};
pub use naming::{Naming, segment_length, with_path};
pub use normal::{candidates, in_form, is_ambiguous};
pub use split::split;
pub use trace::{TraceContext, ensure_trace, is_sampled, trace_id};
pub use virtual_ip::{is_virtual_ip, is_virtual_ip_of, virtual_ips};
