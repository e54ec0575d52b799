//! The window and the cost of the filter in the stations' space.

use super::{ChainCovariance, KernelCovariance, Window, first_span};
use crate::error::Result;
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

#[derive(Debug)]
pub struct StationsSolver;

struct Sizes<'a> {
    job: &'a Job<'a>,
    /// The number of slots.
    width: usize,
    /// The length of a state, which is zero for a stationary covariance.
    state: f64,
    /// Seconds to generate one cell's row of the window's covariance.
    cell_seconds: f64,
    /// The steps of the window to start with, and of the one to expect.
    spans: [usize; 2],
}

impl<'a> Sizes<'a> {
    /// `None` for a chain whose matrices change in time.
    fn of(job: &'a Job<'a>) -> Result<Option<Self>> {
        let width = job.series.width(job.slots());
        let run = job.series.longest_run();
        let (state, cell_seconds, memory) = match job.system()? {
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
                (size.nodes, seconds, system.steppers[0].memory(FADED, limit))
            }
            None => (
                0.0,
                width as f64 * PAIR_TIME,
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
            width,
            state,
            cell_seconds,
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

fn window(job: &Job) -> Result<Box<Window>> {
    let sizes = Sizes::of(job)?.expect("the solver offered to take the job");
    let limit = sizes.limit();
    let slots = job.slots().clone();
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
        Ok(Sizes::of(job)?.map(|sizes| sizes.offer(sizes.spans[1])))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        Ok(window(job)?)
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        Ok(window(job)?)
    }

    fn filter(&self, job: &Job) -> Result<Option<Box<dyn Filter>>> {
        Ok(Some(window(job)?))
    }
}
