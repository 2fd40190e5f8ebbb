//! `least_request`: the member with the fewest calls in flight for its weight.

use fastrand::Rng;

use super::{Choose, Field, Member, rotation::Rotation, weights::Weights};

/// Up to this many members are all compared; of more, two are.
const COMPARE_ALL: usize = 16;

pub struct LeastRequest {
    /// Settles ties, so that idle members share by weight.
    rotation: Rotation,
    weights: Weights,
}

impl LeastRequest {
    pub fn new(members: &[Member], rng: &mut Rng) -> Self {
        Self { rotation: Rotation::new(members, rng), weights: Weights::of(members) }
    }
}

impl Choose for LeastRequest {
    fn choose(&mut self, field: &Field<'_>, rng: &mut Rng) -> Option<usize> {
        let turn = self.rotation.choose(field, rng)?;
        let count = field.members.len();
        let (rest, wrapped) = if count <= COMPARE_ALL {
            (turn + 1..count, 0..turn)
        } else {
            let rival = self.weights.draw(|position| field.allows(position), rng)?;
            (rival..rival + 1, 0..0)
        };
        // A member that fails at once has nothing in flight, and must not win by that.
        let contends = |position: &usize| {
            field.allows(*position)
                && !field.members[*position]
                    .load
                    .lock()
                    .failures
                    .is_failing(field.ask.callee, field.ask.now)
        };
        let busyness = |position: usize| {
            let member = &field.members[position];
            (f64::from(member.load.lock().in_flight()) / member.weight, position)
        };
        let contenders = [turn].into_iter().chain(rest.chain(wrapped).filter(contends));
        contenders.map(busyness).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, position)| position)
    }
}
