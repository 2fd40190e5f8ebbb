mod backoff;
mod balance;
mod document;
mod model;
mod net;
mod proto;
mod resilience;
mod route;
mod rules;
#[cfg(test)]
mod testing;
mod tls;
