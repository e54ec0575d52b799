//! The window and the cost of the filter in the stations' space.

use super::{
    Apart, ChainCovariance, ChainCross, KernelCovariance, KernelCross, Window, first_span,
};
use crate::data::Slots;
use crate::error::Result;
use crate::linalg::Panel;
use crate::solver::cost::{ChainSize, DENSE_RATE, MOVE_TIME, NUMBER, PAIR_TIME};
use crate::solver::{Accuracy, Filter, Job, Marginal, Offer, Posterior, Solver, Task};

/// The first window is sized by the steps in which the sum fades to this
/// fraction, up to this many.
const FADED: f64 = 0.01;
const LONGEST_MEMORY: usize = 48;
/// A run this short is one window, whatever the memory.
const SHORT_RUN: usize = 12;
/// A window of this many cells factorises in a few seconds, and grows no
/// further.
const MOST_CELLS: usize = 8000;
/// The same for a covariance that fades as a power, in a search and otherwise.
/// Its filter gains little from each doubling of the window, and costs eight
/// times as much.
const POWER_LAW_SEARCH_CELLS: usize = 700;
const POWER_LAW_CELLS: usize = 2500;
/// Any other solver would run once for each origin, and a validation has about
/// this many.
const ORIGINS: f64 = 50.0;
/// Flops for each later step, station and cell of the window: the filter and
/// its transpose, on a few columns.
const FILTER_FLOPS: f64 = 30.0;
/// A block of k missing cells takes this many times k³ flops to factorise and
/// to join to the next.
const MISSING_FLOPS: f64 = 2.4;
/// Numbers moved for each entry of the window's covariance, and of the missing
/// cells' precision.
const WINDOW_MOVES: f64 = 3.0;
const MISSING_MOVES: f64 = 10.0;
/// The arrays held of each shape: window by state, window by window, window by
/// stations, a block of missing cells by itself, and steps by stations.
const RESPONSES: f64 = 2.0;
const SQUARES: f64 = 5.0;
const FILTERS: f64 = 10.0;
const MISSING_BLOCKS: f64 = 4.0;
const TABLES: f64 = 12.0;

/// Flops for each cell and each cell of the window, in one solve.
const SOLVE_FLOPS: f64 = 16.0;
/// The panels of targets that are in hand at once, on a usual machine.
const PANELS: usize = 4;

/// Takes each target as a missing cell of the table.
#[derive(Debug)]
pub struct StationsSolver;

/// Leaves the targets out of the table.
#[derive(Debug)]
pub struct ApartSolver;

struct Sizes<'a> {
    job: &'a Job<'a>,
    slots: &'a Slots,
    /// The number of slots on all ranks.
    width: usize,
    /// The length of a state, which is zero for a stationary covariance.
    state: f64,
    /// Seconds to generate one cell's row of the window's covariance.
    cell_seconds: f64,
    /// Seconds and numbers held to find one target's covariance with the rows.
    per_target: [f64; 2],
    /// The steps in which the sum fades.
    memory: usize,
    /// The steps of the window to start with, and of the one to expect.
    spans: [usize; 2],
}

impl<'a> Sizes<'a> {
    /// `None` for a chain whose matrices change in time.
    fn of(job: &'a Job<'a>, slots: &'a Slots) -> Result<Option<Self>> {
        let width = job.series.width(slots);
        let run = job.series.longest_run();
        let (state, cell_seconds, per_target, memory) = match job.system()? {
            Some(system) if system.epochs() > 1 => return Ok(None),
            Some(system) => {
                let size = ChainSize::of(&system);
                // A response goes back through each substep and forth again,
                // and through both shocks.
                let substep = 2.0 * size.transition + size.noise_order * size.smoothing;
                let seconds =
                    system.chain().substeps as f64 * substep + size.start_order * size.smoothing;
                let limit = if run > SHORT_RUN {
                    run.min(LONGEST_MEMORY)
                } else {
                    0
                };
                let per_target = [size.states * substep, size.states * size.nodes];
                let memory = system.steppers[0].memory(FADED, limit);
                (size.nodes, seconds, per_target, memory)
            }
            None => (
                0.0,
                width as f64 * PAIR_TIME,
                // Each pair is needed for the mean, and again for the variance.
                [2.0 * job.series.count() as f64 * PAIR_TIME, 0.0],
                job.sum.memory(job.at, FADED, LONGEST_MEMORY)?,
            ),
        };
        // One step of a large network says as much about the next as many steps
        // of a small one.
        let steps_in = |cells: usize| (cells / width.max(1)).max(4);
        let wanted = match job.task {
            Task::Gradient(Accuracy::Rough) => [6, 6],
            Task::Gradient(Accuracy::Search) => [
                steps_in(MOST_CELLS / 8).min(8),
                (memory / 2).clamp(8, 24).min(steps_in(MOST_CELLS / 4)),
            ],
            _ => [
                memory.clamp(12, 24).min(steps_in(MOST_CELLS / 2)),
                (2 * memory).clamp(16, 80).min(steps_in(MOST_CELLS).max(16)),
            ],
        };
        Ok(Some(Self {
            job,
            slots,
            width,
            state,
            cell_seconds,
            per_target,
            memory,
            spans: wanted.map(|wanted| first_span(run, width, wanted)),
        }))
    }

    /// The cost with a window of `span` steps.
    fn offer(&self, span: usize) -> Offer {
        let Job {
            series,
            weights,
            task,
            ..
        } = self.job;
        let m = self.width as f64;
        let steps = series
            .runs
            .iter()
            .map(|run| run.len().max(span))
            .sum::<usize>() as f64;
        let known = weights.own.as_ref().map_or(series.rows.count(), |own| {
            own.iter().filter(|&&v| v == 0.0).count()
        });
        let window = span as f64 * m;
        let blocks = (steps / span as f64).ceil();
        let missing = (steps * m - series.comm.count(known) as f64) / blocks;
        // The Gram matrix, then a third of a cube for the factor, and two more
        // for its inverse if any cell is missing.
        let head =
            window.powi(2) * (self.state + window * if missing > 0.0 { 1.0 } else { 1.0 / 3.0 });
        // The last block is joined to no other.
        let gaps = (MISSING_FLOPS * blocks - 2.0) * missing.powi(3);
        let tail = FILTER_FLOPS * (steps - span as f64) * m * window;
        let moves = WINDOW_MOVES * window.powi(2) + MISSING_MOVES * blocks * missing.powi(2);
        let seconds = self.job.passes()
            * (window * self.cell_seconds + (head + gaps + tail) / DENSE_RATE + moves * MOVE_TIME);
        let numbers = window * (RESPONSES * self.state + SQUARES * window + FILTERS * m)
            + MISSING_BLOCKS * blocks * missing.powi(2)
            + TABLES * steps * m;
        Offer::exact(
            "filter in the stations' space",
            if *task == Task::Rolling {
                seconds / ORIGINS
            } else {
                seconds
            },
            NUMBER * numbers,
        )
    }

    /// How many targets need a sweep of their own: those before a chain has forgotten its
    /// start, and the next at each site.
    fn sweeps(&self) -> f64 {
        let series = &self.job.series;
        let forgets = match self.memory {
            0 | LONGEST_MEMORY.. => f64::INFINITY,
            steps => steps as f64 * ChainCross::FORGOTTEN.ln() / (FADED * FADED).ln(),
        };
        let of_run = |run: &std::ops::Range<usize>| {
            let split = (run.start as f64 + forgets).min(run.end as f64) as usize;
            let later = &series.targets.sites[series.targets.during(split..run.end)];
            series.targets.during(run.start..split).len()
                + foldhash::HashSet::from_iter(later).len()
        };
        series.runs.iter().map(of_run).sum::<usize>() as f64
    }

    /// The cost of [`Apart`] with a window of `span` steps.
    fn offer_apart(&self, span: usize) -> Offer {
        let Job { series, task, .. } = self.job;
        let window = self.offer(span);
        let cells = (series.steps() * self.width) as f64;
        let targets = series.targets.count() as f64;
        let [seconds, numbers] = self.per_target;
        // A solve applies the filter and its transpose, twice if cells are missing.
        let solve = SOLVE_FLOPS * cells * (span * self.width) as f64 / DENSE_RATE;
        let seconds = match task {
            _ if self.state == 0.0 => targets * (seconds + solve),
            Task::Means => seconds + solve,
            _ => self.sweeps() * seconds + targets * solve,
        };
        let held = (PANELS * Panel::LANES) as f64 * (numbers + TABLES * cells);
        Offer::exact(
            "filter in the stations' space, with the targets apart",
            window.seconds + seconds,
            window.bytes + NUMBER * held,
        )
    }

    /// The longest window that fits in memory and factorises in a few seconds.
    fn limit(&self) -> usize {
        let expected = self.spans[1];
        let run = self.job.series.longest_run();
        let memory = self.job.options.memory().bytes();
        let fits = |&span: &usize| {
            span < 2 * run && span * self.width <= MOST_CELLS && self.offer(span).bytes <= memory
        };
        let longer = std::iter::successors(Some(expected), |span| Some(span + span.div_ceil(8)));
        let limit = longer.take_while(fits).last().unwrap_or(expected);
        if limit >= run
            || !self
                .job
                .sum
                .components()
                .any(|component| component.has_long_memory())
        {
            return limit;
        }
        let cells = if self.job.task == Task::Gradient(Accuracy::Search) {
            POWER_LAW_SEARCH_CELLS
        } else {
            POWER_LAW_CELLS
        };
        limit.min(expected.max(cells / self.width))
    }
}

fn window(job: &Job, slots: &Slots) -> Result<Box<Window>> {
    let sizes = Sizes::of(job, slots)?.expect("the solver offered to take the job");
    let limit = sizes.limit();
    let slots = sizes.slots.clone();
    let series = job.series.clone();
    Ok(Box::new(match job.stationary() {
        Some(sum) => Window::new(
            KernelCovariance::new(sum.clone(), &series, &slots),
            series,
            slots,
            sizes.spans[0],
            limit,
        ),
        None => Window::new(
            ChainCovariance::new(job.take_system()?, &slots),
            series,
            slots,
            sizes.spans[0],
            limit,
        ),
    }))
}

impl Solver for StationsSolver {
    fn name(&self) -> &'static str {
        "sequential"
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        Ok(Sizes::of(job, job.slots())?.map(|sizes| sizes.offer(sizes.spans[1])))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        Ok(window(job, job.slots())?)
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        Ok(window(job, job.slots())?)
    }

    fn filter(&self, job: &Job) -> Result<Option<Box<dyn Filter>>> {
        Ok(Some(window(job, job.slots())?))
    }
}

impl Solver for ApartSolver {
    fn name(&self) -> &'static str {
        "sequential"
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        if !matches!(job.task, Task::Means | Task::Kriging) {
            return Ok(None);
        }
        let slots = job.series.row_slots();
        // Targets at the stations leave the table as wide as it is.
        let together = job.series.width(job.slots());
        let sizes = Sizes::of(job, &slots)?.filter(|sizes| (1..together).contains(&sizes.width));
        Ok(sizes.map(|sizes| sizes.offer_apart(sizes.spans[1])))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        StationsSolver.marginal(job)
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        let slots = job.series.row_slots();
        let window = *window(job, &slots)?;
        Ok(Box::new(match job.stationary() {
            Some(sum) => Apart::new(window, KernelCross::new(sum.clone(), job.series.clone())),
            None => Apart::new(window, ChainCross::new(job.take_system()?, &slots)),
        }))
    }
}
