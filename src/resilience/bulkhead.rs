//! A cap on concurrent calls, with a bounded queue before it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Admitted,
    Queued,
    Refused,
}

/// Only counts: whoever queues a call also keeps it waiting.
#[derive(Clone, Debug, Default)]
pub struct Bulkhead {
    active: u32,
    queued: u32,
    /// As the latest call gave it, so that those that wait see a change of rules.
    capacity: u32,
}

impl Bulkhead {
    /// A new call never overtakes the queue.
    pub fn enter(&mut self, capacity: u32, max_queued: u32) -> Entry {
        self.capacity = capacity;
        if self.queued == 0 && self.active < capacity {
            self.active += 1;
            Entry::Admitted
        } else if self.queued < max_queued {
            self.queued += 1;
            Entry::Queued
        } else {
            Entry::Refused
        }
    }

    /// Moves a queued call in, if there is room.
    pub fn promote(&mut self) -> bool {
        let room = self.can_promote();
        if room {
            self.leave_queue();
            self.active += 1;
        }
        room
    }

    pub fn can_promote(&self) -> bool {
        self.queued > 0 && self.active < self.capacity
    }

    pub fn leave_queue(&mut self) {
        self.queued = self.queued.saturating_sub(1);
    }

    pub fn leave(&mut self) {
        self.active = self.active.saturating_sub(1);
    }

    pub fn active(&self) -> u32 {
        self.active
    }

    pub fn queued(&self) -> u32 {
        self.queued
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn neither_bound_is_passed_and_no_call_is_refused_while_there_is_room(
            steps in prop::collection::vec(0..5u8, 0..200),
            capacity in 1..5u32,
            max_queued in 0..5u32,
        ) {
            let mut bulkhead = Bulkhead::default();
            for step in steps {
                let (active, queued) = (bulkhead.active(), bulkhead.queued());
                match step {
                    0 | 1 => match bulkhead.enter(capacity, max_queued) {
                        Entry::Admitted => prop_assert_eq!(queued, 0),
                        Entry::Queued => prop_assert!(active == capacity || queued > 0),
                        Entry::Refused => prop_assert_eq!(queued, max_queued),
                    },
                    2 if queued > 0 => prop_assert_eq!(bulkhead.promote(), active < capacity),
                    3 if queued > 0 => bulkhead.leave_queue(),
                    _ => bulkhead.leave(),
                }
                prop_assert!(bulkhead.active() <= capacity && bulkhead.queued() <= max_queued);
            }
        }
    }
}
