//! Tests of the real binary, on ports that the system picks.

#![allow(clippy::unwrap_used)]

mod admin;
mod balancing;
mod buffering;
mod cli;
mod control_endpoints;
mod control_rules;
mod control_security;
mod deploys;
mod docs;
mod drain;
mod embedded_registry;
mod eureka_client;
mod fidelity;
mod filters;
mod health;
mod http2;
mod imports;
mod inject;
mod inspect;
mod kubernetes;
mod lanes;
mod leniency;
mod lifecycle;
mod limits;
mod logins;
mod mtls;
mod mtls_authority;
mod naming;
mod operations;
mod pool;
mod registration;
mod resilience;
mod retries;
mod routes;
mod spring;
mod state;
mod streams;
mod supervised;
mod support;
mod tls;
mod tunnels;
mod waiting;
