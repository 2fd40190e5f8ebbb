//! A server that takes calls in order, and works on them whether or not anyone still waits.

use std::{cmp::Reverse, collections::BinaryHeap, ops::Range};

use super::scene::{ASYNC, Fault, Reply};

pub struct Instance {
    /// When each worker is free, as the bits of a positive float. There are none if it is async.
    workers: BinaryHeap<Reverse<u64>>,
    faults: Vec<(Fault, Range<f64>)>,
}

impl Instance {
    pub fn new(workers: usize, faults: Vec<(Fault, Range<f64>)>) -> Self {
        Self {
            workers: vec![Reverse(0); if workers == ASYNC { 0 } else { workers }].into(),
            faults,
        }
    }

    /// When and how it answers a call that comes `now`; `None` if it refuses the connection.
    pub fn take(
        &mut self,
        work: f64,
        reply: Reply,
        needs_worker: bool,
        now: f64,
    ) -> Option<(f64, Reply)> {
        let (start, work) = match self.faults.iter().find(|(_, time)| time.contains(&now)) {
            Some((Fault::Killed, _)) => return None,
            Some((Fault::Failing, _)) => return Some((now + 0.001, Reply::Status(500))),
            Some((Fault::Slow(more), _)) => (now, work + more),
            Some((Fault::Frozen, time)) => (time.end, work),
            None => (now, work),
        };
        let end = match self.workers.peek_mut().filter(|_| needs_worker) {
            Some(mut free) => {
                let end = start.max(f64::from_bits(free.0)) + work;
                free.0 = end.to_bits();
                end
            }
            None => start + work,
        };
        let is_cut = |(fault, time): &&(Fault, Range<f64>)| {
            *fault == Fault::Killed && (now..end).contains(&time.start)
        };
        Some(
            self.faults
                .iter()
                .find(is_cut)
                .map_or((end, reply), |(_, time)| (time.start, Reply::Reset)),
        )
    }
}
