//! Which share of a split gets a call.

use crate::rules::Destination;

/// The shares in the order to try them: the one that `lot` falls to, and then the others, for
/// when it has no instance. Shares lie side by side on a line, so with the same lot a caller moves
/// only when the weights pass over it, and a canary that grows keeps everyone it had.
pub fn split(shares: &[Destination], lot: u64) -> impl Iterator<Item = &Destination> {
    let total: u128 = shares.iter().map(|share| u128::from(share.weight)).sum();
    let (point, mut end) = ((u128::from(lot) * total) >> 64, 0);
    let chosen = shares.iter().position(|share| {
        end += u128::from(share.weight);
        point < end
    });
    let (before, from) = shares.split_at(chosen.unwrap_or(0));
    from.iter().chain(before)
}
