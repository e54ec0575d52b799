//! Order statistics of all the ranks' values. Each is found from its leading bits
//! down, so that only counts are sent.

use std::borrow::Cow;

use super::Communicator;

/// With more positions than this, one sort costs less than a selection for each.
const MOST_SELECTED: usize = 8;
const SIGN: u64 = 1 << 63;

/// An integer that has the number's place in [`f64::total_cmp`].
fn key(value: f64) -> u64 {
    let bits = value.to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

fn value(key: u64) -> f64 {
    f64::from_bits(if key & SIGN == 0 { !key } else { key ^ SIGN })
}

impl Communicator {
    /// The values that would have these positions if all the ranks' were sorted.
    pub fn order_statistics(self, own: Vec<f64>, positions: &[usize]) -> Vec<f64> {
        let keys = Vec::from_iter(own.into_iter().map(key));
        let found = if positions.len() <= MOST_SELECTED {
            Vec::from_iter(positions.iter().map(|&k| self.select(&keys, k)))
        } else {
            self.bisect(keys, positions)
        };
        found.into_iter().map(value).collect()
    }

    /// One key, a byte at a time, among those that share the bytes before.
    fn select(self, keys: &[u64], mut position: usize) -> u64 {
        let mut left = Cow::Borrowed(keys);
        let mut found = 0;
        for shift in (0..u64::BITS).step_by(8).rev() {
            let byte = |key: u64| usize::from((key >> shift) as u8);
            let mut counts = vec![0_usize; 256];
            left.iter().for_each(|&key| counts[byte(key)] += 1);
            let of_ranks = self.collect(counts);
            let count = |byte: usize| of_ranks.iter().map(|own| own[byte]).sum::<usize>();
            let mut chosen = 0;
            while position >= count(chosen) {
                position -= count(chosen);
                chosen += 1;
            }
            left = Cow::from_iter(left.iter().copied().filter(|&key| byte(key) == chosen));
            found |= (chosen as u64) << shift;
        }
        found
    }

    /// Many keys, a bit at a time. Each is the largest that has no more keys below it
    /// than its position.
    fn bisect(self, mut keys: Vec<u64>, positions: &[usize]) -> Vec<u64> {
        keys.sort_unstable();
        let below = |bound: u64| keys.partition_point(|&key| key < bound) as f64;
        let mut found = vec![0; positions.len()];
        for bit in (0..u64::BITS).rev().map(|shift| 1 << shift) {
            let counts = self.sums(found.iter().map(|low| below(low | bit)).collect());
            for ((low, count), &position) in found.iter_mut().zip(counts).zip(positions) {
                if count <= position as f64 {
                    *low |= bit;
                }
            }
        }
        found
    }

    /// The values below which lie these fractions of all the ranks', if there
    /// are any.
    pub fn quantiles<const N: usize>(self, own: Vec<f64>, levels: [f64; N]) -> Option<[f64; N]> {
        let last = self.count(own.len()).checked_sub(1)?;
        self.order_statistics(own, &levels.map(|p| (last as f64 * p).round() as usize))
            .try_into()
            .ok()
    }
}
