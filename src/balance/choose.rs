//! What every algorithm is given, and must do.

use std::{sync::Arc, time::Instant};

use fastrand::Rng;
use parking_lot::Mutex;

use super::{Callee, Load, Work};

/// An instance, as far as balancing knows it.
#[derive(Clone, Debug)]
pub struct Member {
    /// How the caller knows it.
    pub index: usize,
    /// Above zero.
    pub weight: f64,
    /// Stands for the instance in hashes, and is the same in every sidecar.
    pub identity: u64,
    pub local: bool,
    /// For a backup, its priority: the lowest is called first.
    pub backup: Option<u16>,
    /// When it joined a service that already had instances.
    pub joined: Option<Instant>,
    pub load: Arc<Mutex<Load>>,
}

/// One request for an instance. Both tests take a [`Member::index`].
#[derive(Clone, Copy)]
pub struct Ask<'a> {
    pub now: Instant,
    /// What the `hash` algorithm keys on.
    pub key: Option<u64>,
    pub callee: Callee,
    pub work: Work,
    /// Whether the service is short of capacity, so that a call should not wait for its own zone.
    pub is_overloaded: bool,
    /// Whether this call may go to the member.
    pub eligible: &'a dyn Fn(usize) -> bool,
    /// Whether calls in general may.
    pub in_service: &'a dyn Fn(usize) -> bool,
}

/// What an algorithm chooses from.
pub(super) struct Field<'a> {
    pub members: &'a [Member],
    pub allowed: &'a dyn Fn(&Member) -> bool,
    pub ask: Ask<'a>,
}

impl Field<'_> {
    pub fn allows(&self, position: usize) -> bool {
        (self.allowed)(&self.members[position])
    }
}

/// An algorithm. It is made for one list of members, and always shown that list.
pub(super) trait Choose: Send {
    /// The position of an allowed member; `None` only when there is none.
    fn choose(&mut self, field: &Field<'_>, rng: &mut Rng) -> Option<usize>;
}
