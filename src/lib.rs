mod backoff;
mod document;
mod model;
mod proto;
mod rules;
#[cfg(test)]
mod testing;
mod tls;
