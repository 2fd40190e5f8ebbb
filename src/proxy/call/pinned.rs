//! Connections that an instance has authenticated, which belong to one caller's connection.
//!
//! With NTLM and Negotiate, later requests on a connection run as the user who logged in on it. So
//! one that has carried such credentials never goes back to the pool.

use std::{any::Any, cell::RefCell};

use http::{HeaderMap, header::AUTHORIZATION};

use crate::catalog::{Endpoint, Target};

/// For each connection of a caller. The least recently used one is closed to make space.
const MAX_PINNED: usize = 8;

pub fn authenticates_connection(headers: &HeaderMap) -> bool {
    headers.get_all(AUTHORIZATION).iter().any(|value| {
        let scheme = value
            .as_bytes()
            .trim_ascii_start()
            .split(u8::is_ascii_whitespace)
            .next()
            .unwrap_or_default();
        ["NTLM", "Negotiate", "Nego2", "Kerberos"]
            .iter()
            .any(|own| scheme.eq_ignore_ascii_case(own.as_bytes()))
    })
}

/// The most recently used last.
#[derive(Default)]
pub struct Pinned(RefCell<Vec<Entry>>);

struct Entry {
    pool_key: (u64, u64),
    /// Its type is of a later layer.
    connection: Box<dyn Any>,
}

impl Pinned {
    /// The position of the instance that the caller has last logged in to, among the target's.
    pub fn instance(&self, target: &Target) -> Option<usize> {
        let position =
            |entry: &Entry| target.endpoints.iter().position(|e| e.pool_key == entry.pool_key);
        self.0.borrow().iter().rev().find_map(position)
    }

    pub fn take<T: Any>(&self, endpoint: &Endpoint) -> Option<Box<T>> {
        let mut all = self.0.borrow_mut();
        let position = all.iter().rposition(|entry| entry.pool_key == endpoint.pool_key)?;
        all.remove(position).connection.downcast().ok()
    }

    pub fn put(&self, endpoint: &Endpoint, connection: impl Any) {
        let mut all = self.0.borrow_mut();
        if all.len() == MAX_PINNED {
            all.remove(0);
        }
        all.push(Entry { pool_key: endpoint.pool_key, connection: Box::new(connection) });
    }
}
