//! Which rows a row or a target is conditioned on: near ones at its own step and, upwind, at the steps around it.

use rayon::prelude::*;

use crate::data::{Series, Site};
use crate::kernel::Kernel;
use crate::linalg::nearest::Tree;

/// Neighbours are sought within this many steps.
pub const REACH: usize = 32;

pub struct Finder<'a> {
    series: &'a Series,
    kernel: &'a Kernel,
    trees: Vec<Tree>,
}

/// A row's place in the order within its step. A scattered order approximates better than a sweep across the region.
fn rank(position: usize) -> u64 {
    (position as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 1
}

impl<'a> Finder<'a> {
    /// The kernel gives the drift at each lag.
    pub fn new(series: &'a Series, kernel: &'a Kernel) -> Self {
        let entry = |(position, row): (usize, usize)| {
            (series.sites[series.rows.sites[row] as usize].point, rank(position), row as u32)
        };
        Self {
            series,
            kernel,
            trees: (0..series.steps())
                .into_par_iter()
                .map(|step| Tree::new(series.rows.at(step).enumerate().map(entry)))
                .collect(),
        }
    }

    /// Up to `count` rows from some steps, the nearest in time first. Each step takes a share of the room that is left.
    fn gather(
        &self,
        (step, site): (usize, Site),
        steps: impl Iterator<Item = usize>,
        before: u64,
        count: usize,
        share: f64,
    ) -> Vec<u32> {
        let mut steps = steps.filter(|&other| !self.series.rows.at(other).is_empty()).peekable();
        let nearest = |other: usize, count: usize| {
            let (shift, sign) =
                (self.kernel.shift(step.abs_diff(other)), if other < step { -1.0 } else { 1.0 });
            self.trees[other].nearest(
                [0, 1].map(|axis| site.point[axis] + sign * shift[axis]),
                count,
                if other == step { before } else { u64::MAX },
            )
        };
        let (mut taken, mut room) = (Vec::<(usize, Vec<u32>)>::new(), count);
        while let Some(other) = steps.next().filter(|_| room > 0) {
            taken.push((
                other,
                nearest(
                    other,
                    if steps.peek().is_some() { (room as f64 * share).ceil() as usize } else { room },
                )
                .collect(),
            ));
            room -= taken[taken.len() - 1].1.len();
        }
        // Near the start of a run there are too few steps to fill the room by shares.
        for (other, rows) in &mut taken {
            if room > 0 {
                let had = rows.len();
                *rows = nearest(*other, had + room).collect();
                room -= rows.len() - had;
            }
        }
        taken.into_iter().flat_map(|step| step.1).collect()
    }

    fn run_of(&self, step: usize) -> &std::ops::Range<usize> {
        &self.series.runs[self.series.runs.partition_point(|run| run.end <= step)]
    }

    /// Rows that come before this one.
    pub fn earlier(&self, row: usize, located: (usize, Site), count: usize) -> Vec<u32> {
        let (step, first) = (located.0, self.run_of(located.0).start);
        self.gather(
            located,
            (first..=step).rev().take(REACH),
            rank(row - self.series.rows.at(step).start),
            count,
            0.45,
        )
    }

    /// Rows on both sides of a target in time.
    pub fn around(&self, located: (usize, Site), count: usize) -> Vec<u32> {
        let (step, run) = (located.0, self.run_of(located.0));
        let outwards = (1..REACH).flat_map(|lag| [step.wrapping_sub(lag), step + lag]);
        self.gather(
            located,
            std::iter::once(step).chain(outwards).filter(|other| run.contains(other)),
            u64::MAX,
            count,
            0.33,
        )
    }
}
