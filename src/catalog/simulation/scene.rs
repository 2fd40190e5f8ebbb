//! What is simulated, and what came of it. Times are in seconds from the start.

use std::ops::Range;

use fastrand::Rng;
use http::Method;

use crate::{catalog::Refusal, model::Outcome};

pub const ALWAYS: Range<f64> = 0.0..f64::MAX;
/// As many workers as there are calls.
pub const ASYNC: usize = usize::MAX;

pub struct Scene {
    pub seed: u64,
    /// The service's rules.
    pub keys: &'static str,
    /// Each instance's workers.
    pub instances: Vec<usize>,
    /// So many of the instances are in the callers' zone.
    pub local: usize,
    pub sidecars: usize,
    pub streams: Vec<Stream>,
    /// An instance, what ails it, and when.
    pub faults: Vec<(usize, Fault, Range<f64>)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Killed,
    Failing,
    /// Each call takes this much longer.
    Slow(f64),
    Frozen,
}

/// How an instance treats a call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    Status(u16),
    Reset,
    Never,
}

type Draw<T> = Box<dyn Fn(&mut Rng, f64) -> T>;

/// Calls that come at random moments, whatever became of the last.
pub struct Stream {
    pub method: Method,
    pub path: Draw<String>,
    /// Calls a second, and when.
    pub rates: Vec<(f64, Range<f64>)>,
    /// Drawn for each attempt, as is the reply.
    pub work: Draw<f64>,
    pub reply: Draw<Reply>,
    pub needs_worker: bool,
    pub patience: f64,
    pub key: Option<u64>,
}

impl Scene {
    pub fn new(seed: u64, instances: usize, workers: usize, streams: Vec<Stream>) -> Self {
        let instances = vec![workers; instances];
        Self { seed, keys: "", instances, local: 0, sidecars: 1, streams, faults: Vec::new() }
    }

    pub fn with(mut self, instance: usize, fault: Fault, time: Range<f64>) -> Self {
        self.faults.push((instance, fault, time));
        self
    }
}

impl Stream {
    /// In its path, `#` stands for a random number and `*` for a random word.
    pub fn get(path: &'static str, work: f64, rates: &[(f64, Range<f64>)]) -> Self {
        let fill = move |rng: &mut Rng, _| {
            let piece = |c| match c {
                '#' => rng.u32(..).to_string(),
                '*' => (0..8).map(|_| rng.lowercase()).collect(),
                _ => String::from(c),
            };
            path.chars().map(piece).collect()
        };
        Self {
            method: Method::GET,
            path: Box::new(fill),
            rates: rates.into(),
            work: Box::new(move |_, _| work),
            reply: Box::new(|_, _| Reply::Status(200)),
            needs_worker: true,
            patience: 60.0,
            key: None,
        }
    }

    pub fn post(self) -> Self {
        Self { method: Method::POST, ..self }
    }

    pub fn patience(self, patience: f64) -> Self {
        Self { patience, ..self }
    }

    pub fn work(self, work: impl Fn(&mut Rng, f64) -> f64 + 'static) -> Self {
        Self { work: Box::new(work), ..self }
    }

    pub fn reply(self, reply: impl Fn(&mut Rng, f64) -> Reply + 'static) -> Self {
        Self { reply: Box::new(reply), ..self }
    }
}

/// 10 ms, and 200 ms for one call in ten: 29 ms on average.
pub fn uneven(rng: &mut Rng, _: f64) -> f64 {
    if rng.u8(..10) == 0 { 0.2 } else { 0.01 }
}

#[derive(Clone, Debug)]
pub struct Record {
    pub stream: usize,
    pub began: f64,
    pub latency: f64,
    pub outcome: Outcome,
    pub refusal: Option<Refusal>,
    /// The instances that ran it.
    pub runs: Vec<usize>,
    /// How long the adaptive limit held it.
    pub held: f64,
}

pub struct Report {
    pub calls: Vec<Record>,
    /// The instances that any sidecar ever ejected.
    pub ejected: Vec<usize>,
}

impl Record {
    pub fn succeeded(&self) -> bool {
        self.outcome == Outcome::Success
    }
}

impl Report {
    pub fn of(&self, stream: usize, time: Range<f64>) -> impl Iterator<Item = &Record> {
        self.calls.iter().filter(move |call| call.stream == stream && time.contains(&call.began))
    }

    pub fn failed(&self, stream: usize, time: Range<f64>) -> usize {
        self.of(stream, time).filter(|call| !call.succeeded()).count()
    }

    pub fn refused(&self, stream: usize) -> usize {
        self.of(stream, ALWAYS).filter(|call| call.refusal.is_some()).count()
    }

    pub fn mean(&self, stream: usize, measure: impl Fn(&Record) -> f64) -> f64 {
        self.of(stream, ALWAYS).map(measure).sum::<f64>() / self.of(stream, ALWAYS).count() as f64
    }

    pub fn longest_hold(&self) -> f64 {
        self.calls.iter().map(|call| call.held).fold(0.0, f64::max)
    }
}
