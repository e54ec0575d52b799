//! Which rows a row or a target is conditioned on: near ones at its own step
//! and, upwind, at the steps around it.

use foldhash::{HashMap, HashMapExt};
use indexmap::IndexSet;
use rayon::prelude::*;

use crate::data::Series;
use crate::latent::kernel::{Kernel, Located};
use crate::linalg::nearest::Tree;
use crate::mesh::geometry::distance;
use crate::mesh::{Bounds, Point};

/// Neighbours are sought within this many steps.
pub const REACH: usize = 32;

/// Fewer rows than this cannot surround a gap.
const FEWEST_AROUND: usize = 16;

/// The share of its neighbours that a row usually takes from its own step.
pub const USUAL: f64 = 0.45;
/// The rows of a step fall in bands: the later half of its order, the quarter
/// before that, and so on.
pub const BANDS: usize = 6;

/// The shares that a band may choose among. An early row has few near it at its
/// own step, and needs the steps before. It must keep some of those in any
/// case, or the parameters in time could not be told apart.
pub fn shares(band: usize) -> &'static [f64] {
    &[USUAL, 0.15, 0.3, 0.6, 0.8, 0.9, 1.0][..if band < 2 {
        7
    } else if band < 3 {
        5
    } else {
        4
    }]
}

pub struct Finder<'a> {
    series: &'a Series,
    kernel: &'a Kernel,
    trees: Vec<Tree<2>>,
    /// Each row's place in the order within its step, as a fraction of 2⁶³.
    ranks: Vec<u64>,
}

/// Ranks that ignore where the points are. A scattered order approximates
/// better than a sweep across the region.
pub fn scattered(count: usize) -> Vec<u64> {
    (1..=count as u64)
        .map(|k| k.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 1)
        .collect()
}

/// Ranks from coarse to fine, which is better still. Each round halves the area
/// of a grid's cells, and takes the point nearest the middle of each cell that
/// has none yet.
fn coarse_to_fine(points: &[Point]) -> Vec<u64> {
    const ROUNDS: u8 = 40;
    let bounds = Bounds::of(points.iter().copied());
    let mut rounds = vec![ROUNDS; points.len()];
    for round in 0..ROUNDS {
        // The odd offsets keep a regular network off the cells' edges and
        // middles, where rounding would decide.
        let side = bounds.diagonal() * (-f64::from(round) / 2.0).exp2();
        let mut cells = HashMap::new();
        for (k, point) in points.iter().enumerate() {
            let at =
                [0, 1].map(|axis| (point[axis] - bounds.low[axis]) / side + [0.0137, 0.0291][axis]);
            let away = if rounds[k] < round {
                -1.0
            } else {
                distance(at.map(f64::fract), [0.5; 2])
            };
            let best = cells.entry(at.map(|x| x as u32)).or_insert((away, k));
            *best = if away < best.0 { (away, k) } else { *best };
        }
        cells
            .into_values()
            .for_each(|(_, k)| rounds[k] = rounds[k].min(round));
        if !rounds.contains(&ROUNDS) {
            break;
        }
    }
    let mut ranks = scattered(points.len());
    let mut order = Vec::from_iter(0..points.len());
    order.sort_unstable_by_key(|&k| (rounds[k], ranks[k]));
    order
        .into_iter()
        .zip(0..)
        .for_each(|(k, place)| ranks[k] = place * (u64::MAX / 2 / points.len() as u64));
    ranks
}

impl<'a> Finder<'a> {
    /// The kernel gives the drift at each lag. The `careful` order takes longer
    /// to find.
    pub fn new(series: &'a Series, kernel: &'a Kernel, careful: bool) -> Self {
        let of_step = |step: usize| {
            let points: Vec<Point> = series
                .rows
                .at(step)
                .map(|row| series.site(row).point)
                .collect();
            let ranks = if careful {
                coarse_to_fine(&points)
            } else {
                scattered(points.len())
            };
            let entries = series
                .rows
                .at(step)
                .enumerate()
                .map(|(k, row)| (points[k], ranks[k], row as u32));
            (Tree::new(entries), ranks)
        };
        let (trees, ranks): (_, Vec<_>) = (0..series.steps()).into_par_iter().map(of_step).unzip();
        Self {
            series,
            kernel,
            trees,
            ranks: ranks.concat(),
        }
    }

    /// Up to `count` rows from some steps, the nearest in time first. Each step
    /// takes a share of the room that is left: the first share for its own
    /// step, and the second for any other.
    fn gather(
        &self,
        &Located { step, site, .. }: &Located,
        steps: impl Iterator<Item = usize>,
        before: u64,
        count: usize,
        shares: [f64; 2],
    ) -> Vec<u32> {
        let mut steps = steps
            .filter(|&other| !self.series.rows.at(other).is_empty())
            .peekable();
        let nearest = |other: usize, count: usize| {
            let shift = self.kernel.shift(step.abs_diff(other));
            let sign = if other < step { -1.0 } else { 1.0 };
            let centre = [0, 1].map(|axis| site.point[axis] + sign * shift[axis]);
            match before {
                u64::MAX => self.surrounding(other, centre, count),
                _ => Vec::from_iter(self.trees[other].nearest(
                    centre,
                    count,
                    if other == step { before } else { u64::MAX },
                )),
            }
        };
        let mut taken = Vec::<(usize, Vec<u32>)>::new();
        let mut room = count;
        while let Some(other) = steps.next().filter(|_| room > 0) {
            let share = if steps.peek().is_some() {
                shares[usize::from(other != step)]
            } else {
                1.0
            };
            taken.push((other, nearest(other, (room as f64 * share).ceil() as usize)));
            room -= taken[taken.len() - 1].1.len();
        }
        // Near the start of a run there are too few steps to fill the room by
        // shares.
        for (other, rows) in &mut taken {
            if room > 0 {
                let had = rows.len();
                *rows = nearest(*other, had + room);
                room -= rows.len() - had;
            }
        }
        taken.into_iter().flat_map(|step| step.1).collect()
    }

    /// Up to `count` rows of a step that surround a point. Inside a gap, the nearest all lie at one
    /// spot of its edge. So each further lot is the nearest among a quarter as many rows, until one
    /// reaches twice as far as the edge.
    fn surrounding(&self, step: usize, centre: Point, count: usize) -> Vec<u32> {
        let among = |level: u32, count: usize| {
            Vec::from_iter(self.trees[step].nearest(centre, count, 1 << 63 >> (2 * level)))
        };
        let away = |row: &u32| distance(centre, self.series.site(*row as usize).point);
        let nearest = among(0, count);
        let edge = nearest.first().map_or(0.0, away);
        let is_one_sided = |lot: &[u32]| {
            lot.len() == count && lot.last().is_some_and(|row| away(row) < 2.0 * edge)
        };
        if count < FEWEST_AROUND || !is_one_sided(&nearest) {
            return nearest;
        }
        let levels = 1
            + (1..)
                .take_while(|&level| is_one_sided(&among(level, count)))
                .count() as u32;
        let mut rows = IndexSet::<u32>::new();
        for level in (0..=levels).rev() {
            let wanted = rows.len() + (count - rows.len()) / (level as usize + 1);
            for row in among(level, count) {
                if rows.len() < wanted {
                    rows.insert(row);
                }
            }
        }
        rows.into_iter().collect()
    }

    /// About `count` rows, with as many from each doubling of the order. One map has few rows that
    /// tell of its large scales, and an even sample would miss them. Each term's score is unbiased, so
    /// any choice of terms gives a consistent estimate.
    pub fn at_every_scale(&self, count: usize) -> Vec<usize> {
        let mut order = Vec::from_iter(0..self.ranks.len());
        order.sort_unstable_by_key(|&row| self.ranks[row]);
        // The first m, and then one in k/m at the place k, make m (1 + log(n/m)).
        let [count, all] = [count, order.len()].map(|own| own as f64);
        let first = (0..20).fold(count, |m, _| count / (1.0 + (all / m).ln()));
        let places = std::iter::successors(Some(0.0), |k: &f64| Some(k + (k / first).max(1.0)));
        let mut rows = Vec::from_iter(places.map_while(|k| order.get(k as usize).copied()));
        rows.sort_unstable();
        rows
    }

    pub fn band(&self, row: usize) -> usize {
        (self.ranks[row].leading_zeros() as usize - 1).min(BANDS - 1)
    }

    /// Rows that come before this one, with this share of them from its own
    /// step.
    pub fn earlier(&self, row: usize, located: &Located, count: usize, share: f64) -> Vec<u32> {
        let step = located.step;
        let first = self.series.run_of(step).start;
        self.gather(
            located,
            (first..=step).rev().take(REACH),
            self.ranks[row],
            count,
            [share, USUAL],
        )
    }

    /// Rows on both sides of a target in time.
    pub fn around(&self, located: &Located, count: usize) -> Vec<u32> {
        let step = located.step;
        let run = self.series.run_of(step);
        let outwards = (1..REACH).flat_map(|lag| [step.wrapping_sub(lag), step + lag]);
        self.gather(
            located,
            std::iter::once(step)
                .chain(outwards)
                .filter(|other| run.contains(other)),
            u64::MAX,
            count,
            [0.33; 2],
        )
    }
}
