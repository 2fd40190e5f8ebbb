//! Tests of the real binary, on ports that the system picks.

#![allow(clippy::unwrap_used)]

mod admin;
mod balancing;
mod cli;
mod control_endpoints;
mod control_rules;
mod control_security;
mod deploys;
mod embedded_registry;
mod eureka_client;
mod fidelity;
mod filters;
mod http2;
mod lanes;
mod lifecycle;
mod limits;
mod naming;
mod pool;
mod resilience;
mod retries;
mod routes;
mod state;
mod streams;
mod support;
mod tls;
mod tunnels;
