//! The real admission, balancing and ejection, under seeded traffic, with no sockets and no clock.
//!
//! A `scene` says what the callers send and how the instances behave. `instance` plays the servers,
//! `run` plays the sidecars' attempt loop, and the tests judge what came of each call.

mod instance;
mod run;
mod scene;

mod faults;
mod mixed;
mod overload;
