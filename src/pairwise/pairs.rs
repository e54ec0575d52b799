//! Finding the pairs, and grouping those that share their two sites and their
//! lag.

use smallvec::SmallVec;

use super::Readings;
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
        let reach = |(step, site): (usize, usize)| {
            let site = &series.sites[site];
            let others = series.rows.at(step).map(|row| series.site(row));
            let alike = others.filter(|other| other.variable == site.variable);
            let mut distances: Vec<f64> = alike
                .map(|other| distance(site.point, other.point))
                .collect();
            let rank = solver.neighbours().min(distances.len() - 1);
            *distances.select_nth_unstable_by(rank, f64::total_cmp).1
        };
        // The margin keeps rounding from deciding whether the pair that sets
        // the distance is in.
        let usual = || {
            1.001
                * quantile(
                    series
                        .rows
                        .entries()
                        .step_by(series.rows.count().div_ceil(300) | 1)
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
#[derive(Clone, Copy)]
pub struct Member {
    pub rows: [u32; 2],
    pub times: u32,
}

pub struct Group {
    /// The later and the earlier site.
    pub sites: [u32; 2],
    pub lag: u32,
    /// In order of time.
    pub members: SmallVec<[Member; 1]>,
}

pub struct Pairs {
    pub groups: Vec<Group>,
    pub blocks: Blocks,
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
    readings: &'a Readings<'a>,
    blocks: Blocks,
    /// For each two sites and each lag of a fixed network: its group, and its
    /// last censored member.
    known: Vec<[u32; 2]>,
    groups: Vec<Group>,
    members: usize,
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
                members: SmallVec::new(),
            });
        }
        self.count += 1;
        let members = &mut self.groups[*group as usize].members;
        if rows
            .iter()
            .all(|&row| self.readings.at(row as usize).censored)
        {
            let values = |rows: [u32; 2]| {
                (
                    self.blocks.of(rows[0]),
                    rows.map(|row| self.readings.at(row as usize).value),
                )
            };
            match members
                .get_mut(*last as usize)
                .filter(|last| values(last.rows) == values(rows))
            {
                Some(member) => return member.times += 1,
                None => *last = members.len() as u32,
            }
        }
        members.push(Member { rows, times: 1 });
        self.members += 1;
    }

    /// Positions are held in 32 bits, so a longer list counts as too large for
    /// any memory.
    fn bytes(&self) -> f64 {
        (2 * size_of::<Member>() * self.members + 2 * size_of::<Group>() * self.groups.len()) as f64
            * if self.members < 1 << 31 { 1.0 } else { 1e6 }
    }
}

/// The first row of each block of time. Blocks are long enough to be nearly independent.
pub struct Blocks(Vec<u32>);

impl Blocks {
    /// Each is to have about `length` steps.
    fn new(series: &Series, length: usize) -> Self {
        let of_run = |run: &std::ops::Range<usize>| {
            let (start, steps) = (run.start, run.len());
            let parts = (steps / length).max(1);
            (0..parts).map(move |part| {
                series.rows.at(start + (part * steps).div_ceil(parts)).start as u32
            })
        };
        Self(series.runs.iter().flat_map(of_run).collect())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn of(&self, row: u32) -> usize {
        self.0.partition_point(|&first| first <= row) - 1
    }
}

/// The pairs within `reach` of a row at one step and a row `lag` steps before, by their
/// numbers within those steps. `check` hears how many there are so far.
fn near(
    series: &Series,
    step: usize,
    lag: usize,
    reach: f64,
    check: impl Fn(usize) -> Result<()>,
) -> Result<Vec<[u32; 2]>> {
    let points = |step: usize| (0..).zip(series.rows.at(step).map(|row| series.site(row).point));
    let mut by_east: Vec<(u32, Point)> = points(step - lag).collect();
    by_east.sort_by(|a, b| a.1[0].total_cmp(&b.1[0]));
    let mut pairs = Vec::new();
    for (i, here) in points(step) {
        let from_west = &by_east[by_east.partition_point(|other| other.1[0] < here[0] - reach)..];
        let strip = from_west
            .iter()
            .take_while(|other| other.1[0] <= here[0] + reach);
        let within =
            strip.filter(|&&(j, there)| (lag > 0 || j < i) && distance(here, there) <= reach);
        pairs.extend(within.map(|&(j, _)| [i, j]));
        check(pairs.len())?;
    }
    Ok(pairs)
}

impl Pairs {
    pub fn new(
        series: &Series,
        readings: &Readings,
        cutoffs: Cutoffs,
        memory: Memory,
    ) -> Result<Self> {
        let m = series.sites.len();
        let lags = (cutoffs.max_lag + 1).min(series.longest_run());
        let blocks = Blocks::new(series, (4 * lags).max(series.steps().isqrt()));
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
            members: 0,
            count: 0,
        };
        let sites = |step: usize| &series.rows.sites[series.rows.at(step)];
        let mut patterns = vec![Vec::new(); lags];
        for (step, elapsed) in series.runs.iter().flat_map(|run| run.clone().zip(0..)) {
            for (lag, pattern) in patterns.iter_mut().enumerate().take(elapsed + 1) {
                let check = |further: usize| {
                    let bytes = listing.bytes() + (3 * size_of::<Member>() * further) as f64;
                    memory.check(
                        bytes,
                        "a list of these pairs",
                        "lower solver.max_distance or solver.max_lag",
                    )
                };
                // A fixed network has the same pairs at one step as at the one before.
                if lag == elapsed
                    || [step, step - lag]
                        .iter()
                        .any(|&own| sites(own) != sites(own - 1))
                {
                    *pattern = near(series, step, lag, cutoffs.max_distance, check)?;
                }
                check(pattern.len())?;
                let [later, earlier] =
                    [step, step - lag].map(|own| series.rows.at(own).start as u32);
                pattern
                    .iter()
                    .for_each(|[i, j]| listing.add([later + i, earlier + j], lag));
            }
        }
        let Listing {
            blocks,
            groups,
            count,
            ..
        } = listing;
        require!(
            count > 0,
            "no two readings lie within the cut-offs: raise \
             solver.max_distance or solver.max_lag"
        );
        let variables = series
            .sites
            .iter()
            .map(|site| site.variable)
            .max()
            .map_or(1.0, |last| f64::from(last) + 1.0);
        Ok(Self {
            groups,
            blocks,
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
        let count = |group: &Group| {
            group
                .members
                .iter()
                .map(|member| f64::from(member.times))
                .sum::<f64>()
        };
        self.groups
            .iter()
            .map(|group| self.weight(series, group) * count(group))
            .sum()
    }
}
