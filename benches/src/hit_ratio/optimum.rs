//! Belady's optimum: the hits of a cache that knows the future.

use std::collections::BTreeSet;

use crate::trace::Trace;

/// Whether each request hits when whatever is needed last is evicted, or never stored.
pub fn hits(trace: &Trace, capacity: usize) -> Vec<bool> {
    let mut next_uses = vec![None; trace.keys.len()];
    let mut upcoming = vec![None; trace.distinct_keys];
    for (position, &key) in trace.keys.iter().enumerate().rev() {
        next_uses[position] = upcoming[key as usize].replace(position as u32);
    }
    // An entry is known by the position of its next use.
    let mut held = BTreeSet::new();
    let serve = |(position, next_use): (u32, Option<u32>)| {
        let is_hit = held.remove(&position);
        held.extend(next_use);
        if held.len() > capacity {
            held.pop_last();
        }
        is_hit
    };
    (0..).zip(next_uses).map(serve).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_hits_on_as_many_keys_as_fit() {
        let trace = Trace::generated("loop", (0..9).map(|at| at % 3).collect(), &[]);
        let positions = (0..).zip(hits(&trace, 2)).filter(|&(_, is_hit)| is_hit);
        assert_eq!(
            positions.map(|(at, _)| at).collect::<Vec<_>>(),
            [3, 4, 6, 7]
        );
    }
}
