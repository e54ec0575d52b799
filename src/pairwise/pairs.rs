//! Finding the pairs, and grouping those that share their two sites and their
//! lag.

use std::ops::Range;

use super::Reading;
use crate::data::Series;
use crate::error::{Result, require};
use crate::linalg::quantile;
use crate::memory::Memory;
use crate::mesh::Point;
use crate::mesh::geometry::distance;
use crate::solver::SolverOptions;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cutoffs {
    pub max_distance: f64,
    /// In steps.
    pub max_lag: usize,
}

impl Cutoffs {
    /// The solver's own, or else three steps and the distance within which a
    /// typical reading has `solver.neighbours` others of its variable at its
    /// step.
    pub fn new(series: &Series, solver: &SolverOptions) -> Self {
        let rows = series.located(&series.rows);
        let reach = |(step, site): &(usize, crate::data::Site)| {
            let alike = rows[series.rows.at(*step)]
                .iter()
                .filter(|other| other.1.variable == site.variable);
            let mut distances: Vec<f64> = alike
                .map(|other| distance(site.point, other.1.point))
                .collect();
            let rank = solver.neighbours.min(distances.len() - 1);
            *distances.select_nth_unstable_by(rank, f64::total_cmp).1
        };
        // The margin keeps rounding from deciding whether the pair that sets
        // the distance is in.
        let usual = || {
            1.001
                * quantile(
                    rows.iter()
                        .step_by(rows.len().div_ceil(300) | 1)
                        .map(reach)
                        .collect(),
                    0.5,
                )
        };
        Self {
            max_distance: solver.max_distance.unwrap_or_else(usual),
            max_lag: solver.max_lag.unwrap_or(3),
        }
    }
}

/// A later and an earlier row. Censored pairs that are alike are listed once,
/// with their number.
#[derive(Clone, Copy, Default)]
pub struct Member {
    pub rows: [u32; 2],
    pub times: u32,
}

pub struct Group {
    /// The later and the earlier site.
    pub sites: [u32; 2],
    pub lag: u32,
    members: Range<u32>,
}

pub struct Pairs {
    pub groups: Vec<Group>,
    members: Vec<Member>,
    /// The block of time that each row is in. Blocks are long enough to be
    /// nearly independent.
    pub(super) blocks: Vec<u32>,
    pub block_count: usize,
    /// The number of pairs.
    pub count: f64,
    /// The factor in a pair's weight if its variables differ, and again if its
    /// steps do. Among several variables such pairs far outnumber the rest, and
    /// at full weight their chance correlations would bend the parameters in
    /// space.
    across: f64,
}

const NONE: u32 = u32::MAX;

/// The pairs as they are found, each with its group.
struct Listing<'a> {
    series: &'a Series,
    readings: &'a [Reading],
    blocks: Vec<u32>,
    /// For each two sites and each lag of a fixed network: its group, and its
    /// last censored member.
    known: Vec<[u32; 2]>,
    groups: Vec<Group>,
    found: Vec<(u32, Member)>,
    count: u64,
}

impl Listing<'_> {
    fn add(&mut self, rows: [u32; 2], lag: usize) {
        let m = self.series.sites.len();
        let sites = rows.map(|row| self.series.rows.sites[row as usize]);
        let mut unshared = [NONE; 2];
        let [group, last] = self
            .known
            .get_mut((lag * m + sites[0] as usize) * m + sites[1] as usize)
            .unwrap_or(&mut unshared);
        if *group == NONE {
            *group = self.groups.len() as u32;
            self.groups.push(Group {
                sites,
                lag: lag as u32,
                members: 0..0,
            });
        }
        self.count += 1;
        if rows.iter().all(|&row| self.readings[row as usize].censored) {
            let values = |rows: [u32; 2]| {
                (
                    self.blocks[rows[0] as usize],
                    rows.map(|row| self.readings[row as usize].value),
                )
            };
            match self
                .found
                .get_mut(*last as usize)
                .filter(|last| values(last.1.rows) == values(rows))
            {
                Some((_, member)) => return member.times += 1,
                None => *last = self.found.len() as u32,
            }
        }
        self.groups[*group as usize].members.end += 1;
        self.found.push((*group, Member { rows, times: 1 }));
    }

    /// Positions are held in 32 bits, so a longer list counts as too large for
    /// any memory.
    fn bytes(&self) -> f64 {
        (44 * self.found.len() + 40 * self.groups.len()) as f64
            * if self.found.len() < 1 << 31 { 1.0 } else { 1e6 }
    }
}

/// The block of each row, and the number of blocks, if each is to have about
/// `length` steps.
fn blocks(series: &Series, length: usize) -> (Vec<u32>, usize) {
    let mut blocks = Vec::new();
    let mut count = 0;
    for run in &series.runs {
        let parts = (run.len() / length).max(1);
        for step in run.clone() {
            blocks.resize(
                series.rows.at(step).end,
                (count + (step - run.start) * parts / run.len()) as u32,
            );
        }
        count += parts;
    }
    (blocks, count)
}

impl Pairs {
    pub fn new(
        series: &Series,
        readings: &[Reading],
        cutoffs: Cutoffs,
        memory: Memory,
    ) -> Result<Self> {
        let m = series.sites.len();
        let lags = (cutoffs.max_lag + 1).min(series.longest_run());
        let reach = cutoffs.max_distance;
        let point = |row: u32| series.site(row as usize).point;
        let mut by_east: Vec<u32> = (0..series.rows.count() as u32).collect();
        (0..series.steps()).for_each(|step| {
            by_east[series.rows.at(step)].sort_by(|&a, &b| point(a)[0].total_cmp(&point(b)[0]))
        });
        let near = |here: Point, step: usize| {
            let others = &by_east[series.rows.at(step)];
            let strip = others[others.partition_point(|&j| point(j)[0] < here[0] - reach)..]
                .iter()
                .copied();
            strip
                .take_while(move |&j| point(j)[0] <= here[0] + reach)
                .filter(move |&j| distance(here, point(j)) <= reach)
        };
        let (blocks, block_count) = blocks(series, (4 * lags).max(series.steps().isqrt()));
        let known = vec![
            [NONE; 2];
            if (m * m) as f64 * lags as f64 <= 2e7 {
                m * m * lags
            } else {
                0
            }
        ];
        let mut listing = Listing {
            series,
            readings,
            blocks,
            known,
            groups: Vec::new(),
            found: Vec::new(),
            count: 0,
        };
        for (step, elapsed) in series.runs.iter().flat_map(|run| run.clone().zip(0..)) {
            for lag in 0..lags.min(elapsed + 1) {
                for i in series.rows.at(step).map(|row| row as u32) {
                    near(point(i), step - lag)
                        .filter(|&j| j < i)
                        .for_each(|j| listing.add([i, j], lag));
                    memory.check(
                        listing.bytes(),
                        "a list of these pairs",
                        "lower solver.max_distance or solver.max_lag",
                    )?;
                }
            }
        }
        let Listing {
            blocks,
            mut groups,
            found,
            count,
            ..
        } = listing;
        require!(
            count > 0,
            "no two readings lie within the cut-offs: raise \
             solver.max_distance or solver.max_lag"
        );
        let mut members = vec![Member::default(); found.len()];
        let mut start = 0;
        for group in &mut groups {
            (group.members, start) = (start..start, start + group.members.end);
        }
        for (group, member) in found {
            let span = &mut groups[group as usize].members;
            members[span.end as usize] = member;
            span.end += 1;
        }
        let variables = series
            .sites
            .iter()
            .map(|site| site.variable)
            .max()
            .map_or(1.0, |last| f64::from(last) + 1.0);
        Ok(Self {
            groups,
            members,
            blocks,
            block_count,
            count: count as f64,
            across: variables.powi(-2),
        })
    }

    pub fn weight(&self, series: &Series, group: &Group) -> f64 {
        let [later, earlier] = group.sites.map(|site| series.sites[site as usize].variable);
        self.across
            .powi(i32::from(later != earlier) + i32::from(group.lag > 0))
    }

    /// The sum of all the pairs' weights.
    pub fn total_weight(&self, series: &Series) -> f64 {
        let count = |group| {
            self.members(group)
                .iter()
                .map(|member| f64::from(member.times))
                .sum::<f64>()
        };
        self.groups
            .iter()
            .map(|group| self.weight(series, group) * count(group))
            .sum()
    }

    /// A group's members, in order of time.
    pub fn members(&self, group: &Group) -> &[Member] {
        &self.members[group.members.start as usize..group.members.end as usize]
    }
}
