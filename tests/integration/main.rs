//! Tests of the real binary, on ports that the system picks.

#![allow(clippy::unwrap_used)]

mod admin;
mod balancing;
mod cli;
mod control;
mod embedded_registry;
mod eureka_client;
mod fidelity;
mod http2;
mod lifecycle;
mod limits;
mod naming;
mod pool;
mod resilience;
mod retries;
mod streams;
mod support;
mod tls;
mod tunnels;
