//! `round_robin`: each member in turn, a heavy one's turns spread among the others'.

use std::{cmp::Reverse, collections::BinaryHeap};

use fastrand::Rng;

use super::{Choose, Field, Member, Work, weights::all_equal};

/// It starts at a random point, so that sidecars which load the same list do not move in step.
/// Tunnels take turns of their own. A client that opens one for each request would otherwise
/// leave its requests every second instance.
pub struct Rotation {
    calls: Turns,
    tunnels: Turns,
}

#[derive(Clone)]
enum Turns {
    Even {
        next: usize,
    },
    /// Earliest deadline first: a member's turns come `1 / weight` apart. A deadline is kept as
    /// the bits of a positive float, which sort as the float does.
    Weighted(BinaryHeap<Reverse<(u64, usize)>>),
}

impl Rotation {
    pub fn new(members: &[Member], rng: &mut Rng) -> Self {
        let calls = Turns::new(members, rng);
        Self { tunnels: calls.clone(), calls }
    }

    /// One that ignores weights.
    pub fn even() -> Self {
        Self { calls: Turns::Even { next: 0 }, tunnels: Turns::Even { next: 0 } }
    }
}

impl Choose for Rotation {
    fn choose(&mut self, field: &Field<'_>, _: &mut Rng) -> Option<usize> {
        if field.ask.work == Work::Tunnel {
            self.tunnels.take(field)
        } else {
            self.calls.take(field)
        }
    }
}

impl Turns {
    fn new(members: &[Member], rng: &mut Rng) -> Self {
        if all_equal(members) {
            return Self::Even { next: rng.usize(..members.len().max(1)) };
        }
        let first_turns = members.iter().map(|member| (rng.f64() / member.weight).to_bits());
        Self::Weighted(first_turns.zip(0..).map(Reverse).collect())
    }

    fn take(&mut self, field: &Field<'_>) -> Option<usize> {
        match self {
            Self::Even { next } => {
                let mut order = (*next..field.members.len()).chain(0..*next);
                let position = order.find(|position| field.allows(*position))?;
                *next = position + 1;
                Some(position)
            }
            Self::Weighted(turns) => {
                let mut skipped = Vec::new();
                let (deadline, position) = loop {
                    match turns.pop() {
                        Some(Reverse(turn)) if field.allows(turn.1) => break turn,
                        Some(turn) => skipped.push(turn),
                        None => {
                            turns.extend(skipped);
                            return None;
                        }
                    }
                };
                // A skipped member loses its turns, or it would get them all at once on its return.
                let clock = f64::from_bits(deadline);
                for Reverse((due, position)) in
                    skipped.into_iter().chain([Reverse((deadline, position))])
                {
                    let (due, weight) = (f64::from_bits(due), field.members[position].weight);
                    let next = due + (((clock - due) * weight).floor() + 1.0) / weight;
                    turns.push(Reverse((next.to_bits(), position)));
                }
                Some(position)
            }
        }
    }
}
