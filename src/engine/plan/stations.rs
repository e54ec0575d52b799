//! The window and the cost of the `sequential` engine in the stations' space.

use super::{Cost, DENSE_RATE, Job, MOVE_TIME, Method, Task};
use crate::data::Slots;
use crate::engine::Accuracy;
use crate::engine::window::first_span;

pub struct Stations<'a> {
    job: &'a Job<'a>,
    pub slots: Slots,
    /// The number of slots.
    pub width: usize,
    /// The length of a state, which is zero for a covariance family.
    state: f64,
}

impl<'a> Stations<'a> {
    pub fn new(job: &'a Job<'a>, state: f64) -> Self {
        let slots = job.series.slots();
        Self { job, width: job.series.width(&slots), slots, state }
    }

    /// The window to start with, and the one to expect, if the field forgets 99% in `memory` steps.
    pub fn spans(&self, memory: usize) -> [usize; 2] {
        // One step of a large network says as much about the next as many steps of a small one.
        let steps_in = |cells: usize| (cells / self.width.max(1)).max(4);
        let wanted = match self.job.task {
            Task::Gradient(Accuracy::Rough) => [6, 6],
            Task::Gradient(Accuracy::Search) => {
                [steps_in(1000).min(8), (memory / 2).clamp(8, 24).min(steps_in(2000))]
            }
            _ => [
                memory.clamp(12, 24).min(steps_in(4000)),
                (2 * memory).clamp(16, 80).min(steps_in(8000).max(16)),
            ],
        };
        wanted.map(|wanted| first_span(self.job.series.longest_run(), self.width, wanted))
    }

    /// The cost with a window of `span` steps, if each of its cells takes `cell_seconds` to generate.
    pub fn cost(&self, span: usize, cell_seconds: f64) -> Cost {
        let (series, m) = (&self.job.series, self.width as f64);
        let steps = series.runs.iter().map(|run| run.len().max(span)).sum::<usize>() as f64;
        let known = series
            .variances
            .as_ref()
            .map_or(series.rows.count(), |all| all.iter().filter(|&&v| v == 0.0).count());
        let (window, blocks) = (span as f64 * m, (steps / span as f64).ceil());
        let loose = (steps * m - series.team.count(known) as f64) / blocks;
        let dense = window.powi(2) * (self.state + window * if loose > 0.0 { 1.0 } else { 0.33 })
            + (2.4 * blocks - 2.0) * loose.powi(3)
            + 30.0 * (steps - span as f64) * m * window;
        // The other methods would run once for each origin.
        let origins = if self.job.task == Task::Rolling { 50.0 } else { 1.0 };
        let moves = 3.0 * window.powi(2) + 10.0 * blocks * loose.powi(2);
        Cost {
            method: Method::Stations,
            seconds: self.job.passes() * (window * cell_seconds + dense / DENSE_RATE + moves * MOVE_TIME)
                / origins,
            bytes: 8.0
                * (window * (2.0 * self.state + 5.0 * window + 10.0 * m)
                    + 4.0 * blocks * loose.powi(2)
                    + 12.0 * steps * m),
        }
    }

    /// The longest window that fits in memory and factorises in a few seconds.
    pub fn limit(&self, least: usize) -> usize {
        let memory = self.job.solver.memory().bytes();
        let fits = |&span: &usize| span * self.width <= 8000 && self.cost(span, 0.0).bytes <= memory;
        let longer = std::iter::successors(Some(least), |span| Some(span + span.div_ceil(8)));
        longer
            .take_while(|span| *span < 2 * self.job.series.longest_run() && fits(span))
            .last()
            .unwrap_or(least)
    }
}
