//! `hash`: rendezvous hashing. Every member scores the key and the highest wins, so only the keys
//! of a member that leaves move, and there is no ring to keep.

use fastrand::Rng;

use super::{Choose, Field, Member, rotation::Rotation, weights::all_equal};

pub struct Rendezvous {
    /// For calls that lack the key.
    rotation: Rotation,
    all_equal: bool,
}

impl Rendezvous {
    pub fn new(members: &[Member], rng: &mut Rng) -> Self {
        Self { rotation: Rotation::new(members, rng), all_equal: all_equal(members) }
    }
}

impl Choose for Rendezvous {
    fn choose(&mut self, field: &Field<'_>, rng: &mut Rng) -> Option<usize> {
        let Some(key) = field.ask.key else { return self.rotation.choose(field, rng) };
        let (mut best, mut best_score) = (None, f64::NEG_INFINITY);
        for (position, member) in field.members.iter().enumerate() {
            let lot = unit(key ^ member.identity);
            // Both rank equal weights alike; the first spares the logarithm.
            let score = if self.all_equal { lot } else { lot.ln() / member.weight };
            if (score > best_score || best.is_none()) && field.allows(position) {
                (best, best_score) = (Some(position), score);
            }
        }
        best
    }
}

/// Spreads a number evenly over `0.0..1.0`. Sidecars of different releases must agree on it.
pub fn unit(number: u64) -> f64 {
    let hash = xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes());
    (hash >> 11) as f64 / (1u64 << 53) as f64
}
