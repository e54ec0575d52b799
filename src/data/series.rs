//! Observations and targets in the order that the engines walk them.

use std::ops::Range;
use std::sync::Arc;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::grid::Stack;
use super::{Stamp, Stretch};
use crate::communicator::Communicator;
use crate::mesh::{Bounds, Point};

/// The error variance of a row that is there only to be forecast.
pub const UNREAD: f64 = 1e150;

/// A place in the plane, with the number of the station there if its own noise
/// is modelled.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Site {
    /// East and north. Longitudes have been projected to kilometres.
    pub point: Point,
    /// The station's number.
    pub station: Option<u32>,
    /// The variable that is read, counted from zero.
    pub variable: u16,
    /// How long after its step it is read, in steps: above −1, and at most 0.
    pub offset: f64,
    /// The one term of a sum that a target reads, if it does not read them all.
    pub(crate) term: Option<u8>,
}

impl Site {
    fn key(&self) -> ([u64; 3], Option<u32>, u16, Option<u8>) {
        (
            [self.point[0], self.point[1], self.offset].map(f64::to_bits),
            self.station,
            self.variable,
            self.term,
        )
    }

    /// Whether it reads this term of a sum.
    #[inline]
    pub(crate) fn reads(&self, term: u8) -> bool {
        self.term.is_none_or(|own| own == term)
    }
}

impl From<Point> for Site {
    fn from(point: Point) -> Self {
        Self {
            point,
            station: None,
            variable: 0,
            offset: 0.0,
            term: None,
        }
    }
}

/// The sites that are read at each step. A site may be listed more than once.
#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    starts: Vec<usize>,
    pub sites: Vec<u32>,
}

impl Schedule {
    /// From (step, site) pairs in order of step.
    pub fn new(steps: usize, entries: impl IntoIterator<Item = (usize, u32)>) -> Self {
        let mut starts = vec![0; steps + 1];
        let mut sites = Vec::new();
        for (step, site) in entries {
            starts[step + 1] += 1;
            sites.push(site);
        }
        (0..steps).for_each(|step| starts[step + 1] += starts[step]);
        Self { starts, sites }
    }

    pub fn count(&self) -> usize {
        self.sites.len()
    }

    pub fn steps(&self) -> usize {
        self.starts.len() - 1
    }

    /// The entries of one step.
    pub fn at(&self, step: usize) -> Range<usize> {
        self.during(step..step + 1)
    }

    pub fn during(&self, steps: Range<usize>) -> Range<usize> {
        self.starts[steps.start]..self.starts[steps.end]
    }

    /// The step and the site of every entry.
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        (0..self.steps()).flat_map(|step| {
            self.sites[self.at(step)]
                .iter()
                .map(move |&site| (step, site as usize))
        })
    }
}

/// Independent runs of one process, laid end to end on one axis of steps.
#[derive(Clone, Debug)]
pub struct Series {
    pub sites: Vec<Site>,
    /// The steps of each run. The process starts afresh at the first.
    pub runs: Vec<Range<usize>>,
    /// The step on the data's own clock at which each run starts.
    pub origins: Vec<i64>,
    pub rows: Schedule,
    /// For each row, a known error variance on top of the model's noise.
    pub variances: Option<Vec<f64>>,
    pub targets: Schedule,
    /// Each covariate at every row and then at every target, if a coefficient varies in space.
    pub covariates: Vec<Vec<f64>>,
    /// The rows as images, for the spectral solver.
    pub stack: Option<Arc<Stack>>,
    /// The ranks among which the rows are divided, each with those of its share
    /// of the steps. A rank lists the sites of its own rows, of all the
    /// targets, and of every station.
    pub comm: Communicator,
}

impl Series {
    /// The steps of the run that holds this one.
    pub fn run_of(&self, step: usize) -> &Range<usize> {
        &self.runs[self.runs.partition_point(|run| run.end <= step)]
    }

    pub fn empty() -> Self {
        Self::arrange(&[], &[], &[], None, &[], Communicator::ALONE).0
    }

    /// One run, with no known variances.
    pub fn of_run(sites: Vec<Site>, rows: Schedule, targets: Schedule) -> Self {
        let runs = std::iter::once(0..rows.steps()).collect();
        Self {
            sites,
            runs,
            origins: vec![0],
            rows,
            variances: None,
            covariates: Vec::new(),
            targets,
            stack: None,
            comm: Communicator::ALONE,
        }
    }

    /// The same from the step and the site of each row and of each target, in
    /// order of step.
    pub fn listing(steps: usize, rows: Vec<(usize, Site)>, targets: Vec<(usize, Site)>) -> Self {
        let mut sites = IndexMap::new();
        let mut number =
            |(step, site): (usize, Site)| (step, sites.insert_full(site.key(), site).0 as u32);
        let [rows, targets] =
            [rows, targets].map(|list| Schedule::new(steps, list.into_iter().map(&mut number)));
        Self::of_run(sites.into_values().collect(), rows, targets)
    }

    /// Lays sorted stamps out over the stretches, which must hold every target.
    /// Also returns the positions of the rows that fall within them.
    pub fn arrange(
        sites: &[Site],
        stretches: &[Stretch],
        rows: &[Stamp],
        variances: Option<&[f64]>,
        targets: &[Stamp],
        comm: Communicator,
    ) -> (Self, Vec<usize>) {
        let runs = Stretch::end_to_end(stretches);
        let schedule = |stamps: &[Stamp]| {
            let within = |Stretch { replicate, steps }: &Stretch| {
                Stamp::during(stamps, *replicate, steps.clone())
            };
            let entries = stretches.iter().zip(&runs).flat_map(|(stretch, run)| {
                let entry = |stamp: &Stamp| {
                    (
                        run.start + (stamp.step - stretch.steps.start) as usize,
                        stamp.site,
                    )
                };
                stamps[within(stretch)].iter().map(entry)
            });
            let mut kept = Vec::new();
            stretches
                .iter()
                .for_each(|stretch| kept.extend(within(stretch)));
            let mut schedule = Schedule::new(runs.last().map_or(0, |run| run.end), entries);
            schedule.sites.shrink_to_fit();
            (schedule, kept)
        };
        let (mut rows, kept) = schedule(rows);
        let (mut targets, _) = schedule(targets);

        // The sites are numbered as they first appear. A station adds to the
        // state, so every rank has those first.
        let firsts = |listed: &[u32]| {
            let mut seen = vec![false; sites.len()];
            listed
                .iter()
                .copied()
                .filter(|&site| !std::mem::replace(&mut seen[site as usize], true))
                .collect()
        };
        let own: Vec<u32> = firsts(&rows.sites);
        let stations = own
            .iter()
            .copied()
            .filter(|&site| sites[site as usize].station.is_some());
        let used = firsts(&[comm.concat(stations.collect()), own, firsts(&targets.sites)].concat());
        let mut numbers = vec![0; sites.len()];
        used.iter()
            .zip(0..)
            .for_each(|(&site, number)| numbers[site as usize] = number);
        rows.sites
            .iter_mut()
            .chain(&mut targets.sites)
            .for_each(|site| *site = numbers[*site as usize]);

        let sites = used.iter().map(|&site| sites[site as usize]).collect();
        let variances = variances.map(|all| kept.iter().map(|&k| all[k]).collect());
        let origins = stretches
            .iter()
            .map(|stretch| stretch.steps.start)
            .collect();
        (
            Self {
                sites,
                runs,
                origins,
                rows,
                variances,
                covariates: Vec::new(),
                targets,
                stack: None,
                comm,
            },
            kept,
        )
    }

    /// The series with all the rows, on every rank.
    pub fn on_every_rank(self: &Arc<Self>) -> Arc<Self> {
        if self.comm.is_alone() {
            return self.clone();
        }
        let rows = self.comm.concat(self.located(&self.rows));
        Arc::new(Self {
            runs: self.runs.clone(),
            origins: self.origins.clone(),
            variances: self.variances.clone().map(|own| self.comm.concat(own)),
            ..Self::listing(self.steps(), rows, self.located(&self.targets))
        })
    }

    /// The rows of some stretches of steps, each as a run, at the sites that
    /// are kept. Also returns their positions among this series' rows.
    pub fn part(
        &self,
        stretches: &[Range<usize>],
        keep: impl Fn(usize) -> bool,
    ) -> (Self, Vec<usize>) {
        let clock = self.clock();
        let mut runs = Vec::<Range<usize>>::new();
        let mut kept = Vec::new();
        let mut rows = Vec::new();
        for stretch in stretches {
            let first = runs.last().map_or(0, |run| run.end);
            runs.push(first..first + stretch.len());
            for (step, own) in (first..).zip(stretch.clone()) {
                for row in self
                    .rows
                    .at(own)
                    .filter(|&row| keep(self.rows.sites[row] as usize))
                {
                    kept.push(row);
                    rows.push((step, *self.site(row)));
                }
            }
        }
        let steps = runs.last().map_or(0, |run| run.end);
        let part = Self {
            runs,
            origins: stretches
                .iter()
                .map(|stretch| clock[stretch.start])
                .collect(),
            variances: self
                .variances
                .as_ref()
                .map(|all| kept.iter().map(|&row| all[row]).collect()),
            ..Self::listing(steps, rows, Vec::new())
        };
        (part, kept)
    }

    /// The same series with targets that read one term of the sum alone.
    pub fn targeting(&self, term: u8) -> Self {
        let mut series = self.clone();
        let mut copies = vec![None; self.sites.len()];
        for site in &mut series.targets.sites {
            *site = *copies[*site as usize].get_or_insert_with(|| {
                series.sites.push(Site {
                    term: Some(term),
                    ..self.sites[*site as usize]
                });
                series.sites.len() as u32 - 1
            });
        }
        series
    }

    /// One run of the steps that have a row or a target.
    pub fn without_gaps(&self) -> Self {
        let is_used =
            |&step: &usize| !self.rows.at(step).is_empty() || !self.targets.at(step).is_empty();
        let used = Vec::from_iter((0..self.steps()).filter(is_used));
        let [rows, targets] = [&self.rows, &self.targets].map(|all| {
            let entries = all
                .entries()
                .map(|(step, site)| (used.partition_point(|&other| other < step), site as u32));
            Schedule::new(used.len().max(1), entries)
        });
        Self::of_run(self.sites.clone(), rows, targets)
    }

    /// All the rows and the targets at one step, each with a site of its own.
    pub fn flattened(&self) -> Self {
        let rows = self.rows.count() as u32;
        let listed = self.rows.sites.iter().chain(&self.targets.sites);
        let sites = Vec::from_iter(listed.map(|&site| self.sites[site as usize]));
        let [rows, targets] = [0..rows, rows..sites.len() as u32]
            .map(|sites| Schedule::new(1, sites.map(|site| (0, site))));
        Self {
            covariates: self.covariates.clone(),
            ..Self::of_run(sites, rows, targets)
        }
    }

    /// The box around the sites of all the ranks.
    pub fn bounds(&self) -> Bounds {
        Bounds::of(self.sites.iter().map(|site| site.point)).joined(self.comm)
    }

    /// The rows of all the ranks.
    pub fn count(&self) -> usize {
        self.comm.count(self.rows.count())
    }

    pub fn steps(&self) -> usize {
        self.rows.steps()
    }

    /// Whether any of its sites lies between two steps.
    pub fn has_offsets(&self) -> bool {
        self.sites.iter().any(|site| site.offset != 0.0)
    }

    pub fn longest_run(&self) -> usize {
        self.runs.iter().map(Range::len).max().unwrap_or(0)
    }

    /// Where a row is read.
    pub fn site(&self, row: usize) -> &Site {
        &self.sites[self.rows.sites[row] as usize]
    }

    /// The step and the site of each row, or of each target.
    pub fn located(&self, schedule: &Schedule) -> Vec<(usize, Site)> {
        schedule
            .entries()
            .map(|(step, site)| (step, self.sites[site]))
            .collect()
    }

    /// Each step on the data's own clock.
    pub fn clock(&self) -> Vec<i64> {
        self.runs
            .iter()
            .zip(&self.origins)
            .flat_map(|(run, &origin)| (origin..).take(run.len()))
            .collect()
    }

    /// The known error variance of a row.
    pub fn variance(&self, row: usize) -> f64 {
        self.variances
            .as_ref()
            .map_or(0.0, |variances| variances[row])
    }

    /// The number of stations, if the same ones report at a good share of the
    /// steps.
    pub fn network(&self) -> Option<usize> {
        let rows = self.count();
        Some(self.width(&self.slots()))
            .filter(|stations| stations * self.steps() <= 6 * rows && 2 * stations <= rows)
    }

    /// How many slots all the ranks need, given this one's. Far beyond any
    /// network's size, it is only a lower bound.
    pub fn width(&self, slots: &Slots) -> usize {
        let most = self
            .comm
            .collect(slots.sites.len())
            .into_iter()
            .fold(0, usize::max);
        if self.comm.is_alone() || most > 20_000 {
            return most;
        }
        let mut keys: Vec<_> = slots
            .sites
            .iter()
            .map(|&site| self.sites[site as usize].key())
            .collect();
        keys.sort_unstable();
        let copies = keys
            .chunk_by(|a, b| a == b)
            .flat_map(|same| same.iter().copied().zip(0_u32..));
        self.comm.distinct(copies.collect()).len()
    }

    /// Numbers the sites so that no number is read twice at one step, by rows
    /// or by targets.
    pub fn slots(&self) -> Slots {
        self.slots_with(&self.targets)
    }

    /// The same for the rows alone.
    pub fn row_slots(&self) -> Slots {
        self.slots_with(&Schedule::new(self.steps(), []))
    }

    fn slots_with(&self, targets: &Schedule) -> Slots {
        let mut slots = Slots {
            sites: Vec::new(),
            rows: Vec::new(),
            targets: Vec::new(),
        };
        let mut copies: Vec<Vec<u32>> = vec![Vec::new(); self.sites.len()];
        let mut taken = vec![(usize::MAX, 0); self.sites.len()];
        for step in 0..self.steps() {
            for (schedule, assigned) in
                [(&self.rows, &mut slots.rows), (targets, &mut slots.targets)]
            {
                for &site in &schedule.sites[schedule.at(step)] {
                    let copies = &mut copies[site as usize];
                    let taken = &mut taken[site as usize];
                    *taken = (step, if taken.0 == step { taken.1 + 1 } else { 0 });
                    if taken.1 == copies.len() {
                        copies.push(slots.sites.len() as u32);
                        slots.sites.push(site);
                    }
                    assigned.push(copies[taken.1]);
                }
            }
        }
        slots
    }
}

/// A fixed network that holds every row and target of a series.
#[derive(Clone)]
pub struct Slots {
    /// The site of each slot.
    pub sites: Vec<u32>,
    /// The slot of each row and of each target.
    pub rows: Vec<u32>,
    pub targets: Vec<u32>,
}
