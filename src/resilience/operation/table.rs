//! A bounded table of a service's operations, which learns where their paths have ids.
//!
//! It is a tree of path segments. A segment is blanked if it looks like an id, or if it is new in a
//! place where most segments are new. A segment that keeps coming back gets a branch of its own
//! even there, so a scanner's paths neither fill the table nor get mixed with real ones.

use std::{
    hash::BuildHasher,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use foldhash::{HashMap, fast::FixedState};
use parking_lot::Mutex;

use super::{
    id::{looks_like_id, may_be_token},
    state::{Certainty, Operation, OperationCall, State},
};

const MAX_NODES: usize = 1024;
/// The method is the first. Those beyond are left out.
const MAX_SEGMENTS: usize = 13;
const BLANK: &str = "{}";
/// A new name raises its parent's novelty by this, and a known one lowers it by 1.
const NEW_NAME: u16 = 4;
/// From this novelty on, new names are taken for ids.
const CROWDED: u16 = 16 * NEW_NAME;
/// A name that has come this often is no one-off.
const RECURRING: u8 = 3;
/// How many of the names that were taken for ids are watched for their return.
const CANDIDATES: usize = 128;

#[derive(Clone)]
pub struct Table {
    /// By a digest of the segments that lead there.
    nodes: HashMap<u64, Node>,
    /// Each with how often it has come.
    candidates: Vec<(u64, u8)>,
    hasher: FixedState,
    /// Counts the calls.
    clock: u64,
}

#[derive(Clone, Default)]
struct Node {
    /// Up to [`RECURRING`].
    calls: u8,
    last_call: u64,
    novelty: u16,
    /// Whether it was taken for an id at first.
    is_promoted: bool,
    operation: Option<Arc<Operation>>,
}

/// Where a path leads. The masks have a bit for each segment.
struct Walk {
    key: u64,
    blanked: u16,
    promoted: u16,
    certainty: Certainty,
    guess: Option<u64>,
}

fn segments<'a>(method: &'a str, path: &'a str) -> impl Iterator<Item = &'a str> {
    let mut rest = path;
    // On every call, and for so short a text a plain loop beats a search.
    let names = std::iter::from_fn(move || {
        while !rest.is_empty() {
            let end = rest.bytes().position(|byte| byte == b'/').unwrap_or(rest.len());
            // What follows a semicolon is a parameter, such as a session's id.
            let name = &rest[..rest[..end].bytes().position(|byte| byte == b';').unwrap_or(end)];
            rest = rest.get(end + 1..).unwrap_or_default();
            if !name.is_empty() {
                return Some(name);
            }
        }
        None
    });
    std::iter::once(method).chain(names).take(MAX_SEGMENTS)
}

impl Default for Table {
    fn default() -> Self {
        // Seeded, so that nobody can arrange for two paths to have one digest.
        let hasher = FixedState::with_seed(fastrand::u64(..));
        Self { nodes: HashMap::default(), candidates: Vec::new(), hasher, clock: 0 }
    }
}

impl Table {
    /// Counts a call, and adds its operation if that is new.
    pub fn call(&mut self, method: &str, path: &str, query: Option<&str>) -> OperationCall {
        self.evict_if_full();
        let walk = self.walk(method, path);
        let known = self.nodes.get(&walk.key).and_then(|node| node.operation.clone());
        let operation = known.unwrap_or_else(|| self.add(&walk, method, path));
        let Walk { certainty, guess, .. } = walk;
        OperationCall { operation, url: self.url(path, query), certainty, guess }
    }

    /// Takes a call's guessed id for a name from now on, of which nothing is known yet.
    pub fn correct(&mut self, guess: u64) {
        self.evict_if_full();
        let node = Node { calls: RECURRING, last_call: self.clock, ..Node::default() };
        self.nodes.entry(guess).or_insert(node);
    }

    /// Gives a clone operations of its own, in place of the original's.
    pub fn unshare(&mut self) {
        for operation in self.nodes.values_mut().filter_map(|node| node.operation.as_mut()) {
            let (in_flight, state) =
                (operation.in_flight.load(Relaxed).into(), operation.state.lock().clone().into());
            *operation = Arc::new(Operation {
                key: operation.key,
                name: operation.name.clone(),
                in_flight,
                state,
            });
        }
    }

    pub fn operations(&self) -> impl Iterator<Item = &Arc<Operation>> {
        self.nodes.values().filter_map(|node| node.operation.as_ref())
    }

    fn url(&self, path: &str, query: Option<&str>) -> u64 {
        self.hasher.hash_one((path, query))
    }

    fn child(&self, parent: u64, name: &str) -> u64 {
        self.hasher.hash_one((parent, name))
    }

    fn walk(&mut self, method: &str, path: &str) -> Walk {
        self.clock += 1;
        let mut walk =
            Walk { key: 0, blanked: 0, promoted: 0, certainty: Certainty::Sure, guess: None };
        let mut parent_is_novel = false;
        for (depth, name) in segments(method, path).enumerate() {
            let (parent, named) = (walk.key, self.child(walk.key, name));
            if let Some(node) = self.nodes.get_mut(&named) {
                node.visit(self.clock);
                walk.key = named;
                walk.promoted |= u16::from(node.is_promoted) << depth;
                if node.calls == RECURRING {
                    walk.certainty = walk.certainty.raised();
                }
                let was_novel = std::mem::replace(&mut parent_is_novel, node.novelty > 0);
                if was_novel && let Some(parent) = self.nodes.get_mut(&parent) {
                    parent.novelty = parent.novelty.saturating_sub(1);
                }
                continue;
            }
            let is_promoted = self.place(&mut walk, depth, name, named);
            let node = self.nodes.entry(walk.key).or_default();
            node.visit(self.clock);
            node.is_promoted |= is_promoted;
            parent_is_novel = node.novelty > 0;
        }
        walk
    }

    /// Takes the walk past a segment that has no node. Returns whether it is a name that was taken
    /// for an id until now.
    fn place(&mut self, walk: &mut Walk, depth: usize, name: &str, named: u64) -> bool {
        let mut is_promoted = false;
        let mut is_id = name == BLANK || looks_like_id(name);
        if !is_id {
            let parent = self.nodes.entry(walk.key).or_default();
            let is_crowded = parent.novelty >= CROWDED;
            parent.novelty = (parent.novelty + NEW_NAME).min(CROWDED * 2);
            is_promoted = is_crowded && self.recurs(named);
            is_id = is_crowded && !is_promoted;
            walk.guess = if is_id { Some(named) } else { walk.guess };
            walk.certainty = walk.certainty.min(match is_id {
                true if depth <= 1 => Certainty::None,
                true => Certainty::Likely,
                false => Certainty::Sure,
            });
        }
        walk.key = if is_id { self.child(walk.key, BLANK) } else { named };
        walk.blanked |= u16::from(is_id) << depth;
        walk.promoted |= u16::from(is_promoted) << depth;
        is_promoted
    }

    fn recurs(&mut self, key: u64) -> bool {
        self.candidates.resize(CANDIDATES, (0, 0));
        let candidate = &mut self.candidates[(key >> 32) as usize % CANDIDATES];
        *candidate = (key, if candidate.0 == key { RECURRING.min(candidate.1 + 1) } else { 1 });
        candidate.1 == RECURRING
    }

    fn add(&mut self, walk: &Walk, method: &str, path: &str) -> Arc<Operation> {
        let masked = |mask: u16| {
            let names = segments(method, path).enumerate();
            names.map(move |(depth, name)| if mask >> depth & 1 == 1 { BLANK } else { name })
        };
        let mut state = State::default();
        // A popular id starts with what is known of the others. At the top of a path, those could
        // be anything.
        if walk.promoted != 0 && walk.promoted & 0b11 == 0 {
            let key =
                masked(walk.blanked | walk.promoted).fold(0, |key, name| self.child(key, name));
            if let Some(others) = self.nodes.get(&key).and_then(|node| node.operation.as_ref()) {
                let others = others.state.lock();
                (state.latency, state.failing) = (others.latency, others.failing);
            }
        }
        let shown = |name| if may_be_token(name) { "***" } else { name };
        let names: Vec<_> = masked(walk.blanked).map(shown).collect();
        let name = format!("{} /{}", names[0], names[1..].join("/"));
        let name = format!("{name:.200}").into();
        let operation = Arc::new(Operation {
            key: walk.key,
            name,
            in_flight: 0.into(),
            state: Mutex::new(state),
        });
        self.nodes.entry(walk.key).or_default().operation = Some(Arc::clone(&operation));
        operation
    }

    /// A full table drops a quarter of its nodes: one-offs before any that recur, and the longest
    /// unused first.
    fn evict_if_full(&mut self) {
        if self.nodes.len() + MAX_SEGMENTS < MAX_NODES {
            return;
        }
        let worth = |node: &Node| (node.calls == RECURRING, node.last_call);
        let mut all: Vec<_> = self.nodes.values().map(worth).collect();
        let cut = *all.select_nth_unstable(self.nodes.len() / 4).1;
        self.nodes.retain(|key, node| *key == 0 || worth(node) > cut);
    }
}

impl Node {
    fn visit(&mut self, clock: u64) {
        (self.calls, self.last_call) = (RECURRING.min(self.calls + 1), clock);
    }
}
