//! A fixed network as a vector autoregression, whose covariance is exact up to the lags in its window.

use faer::prelude::*;

use crate::data::Site;
use crate::engine::Stationary;
use crate::engine::plan::Job;
use crate::error::Result;
use crate::family::{Draws, Sampler};
use crate::linalg::dense::{self, dot};
use crate::linalg::{Linearised, gaussian};
use crate::memory::Memory;
use crate::parameters::Parameters;

/// The cells of a run are numbered `step * sites + site`. Each has an innovation, which is a combination
/// of itself and the cells just before it. The innovations are independent and standard normal.
pub struct Autoregression {
    sites: usize,
    /// L⁻ᵀ for the window's covariance L Lᵀ. A column holds the weights of one innovation.
    weights: Mat<f64>,
    /// Column k holds cell k's weights in the innovations from its own on. The last `sites` columns serve every later step.
    influences: Mat<f64>,
}

impl Autoregression {
    /// The window has about `cells` cells, and no more than `steps` steps. `noisy` adds the white noise.
    pub fn new(
        (family, at): (&dyn Stationary, &Parameters),
        sites: &[Site],
        [cells, steps]: [usize; 2],
        noisy: bool,
        memory: Memory,
    ) -> Result<Self> {
        let (m, span) = (sites.len(), (cells / sites.len()).max(4).min(steps));
        memory.check(
            32.0 * ((m * span) as f64).powi(2),
            &format!("simulating {m} series together"),
            "ask for fewer places",
        )?;
        let (kernel, size) = (family.kernel(&Linearised::constant(at.clone()), span), m * span);
        let covariance = Mat::from_fn(size, size, |i, j| match i.cmp(&j) {
            std::cmp::Ordering::Less => 0.0,
            order => {
                let white = if noisy && order.is_eq() { kernel.nugget(&sites[i % m]) } else { 0.0 };
                kernel.between(&(i / m, sites[i % m]), &(j / m, sites[j % m])) + white
            }
        });
        let mut weights = Mat::identity(size, size);
        dense::solve_upper(dense::root(covariance)?.as_ref(), weights.as_mut());
        let mut filter = Self { sites: m, weights, influences: Mat::new() };
        filter.influences = Mat::from_fn(size, size, |ahead, cell| {
            let (first, weights) = filter.innovation(cell + ahead);
            cell.checked_sub(first).map_or(0.0, |k| weights[k])
        });
        Ok(filter)
    }

    /// The first cell that a cell's innovation involves, and its weights from there to the cell itself.
    #[inline]
    pub fn innovation(&self, cell: usize) -> (usize, &[f64]) {
        let first = ((cell / self.sites + 1) * self.sites).saturating_sub(self.weights.nrows());
        (first, &self.weights.col_as_slice(cell - first)[..=cell - first])
    }

    /// A cell's weights in its own innovation and those after it, in a run of `count` cells.
    pub fn influence(&self, cell: usize, count: usize) -> &[f64] {
        let (size, site) = (self.weights.nrows(), cell % self.sites);
        &self.influences.col_as_slice(cell.min(size - self.sites + site))[..(size - site).min(count - cell)]
    }

    /// The mean and the standard deviation of the cell that follows these.
    pub fn next(&self, earlier: &[f64]) -> (f64, f64) {
        let (first, weights) = self.innovation(earlier.len());
        let sd = weights[weights.len() - 1].recip();
        (-sd * dot(weights, &earlier[first..]), sd)
    }
}

pub fn sampler(family: &dyn Stationary, job: &Job) -> Result<Sampler> {
    let (series, m) = (job.series.clone(), job.series.sites.len());
    let filter = Autoregression::new(
        (family, job.at),
        &series.sites,
        [1500, series.longest_run()],
        false,
        job.solver.memory(),
    )?;
    Ok(Box::new(move |generators| {
        let mut draws = Draws::zeros(&series, generators.len());
        for (j, generator) in generators.iter_mut().enumerate() {
            for run in &series.runs {
                let mut cells = Vec::with_capacity(run.len() * m);
                while cells.len() < run.len() * m {
                    let (mean, sd) = filter.next(&cells);
                    cells.push(mean + sd * gaussian(generator));
                }
                draws.add(&series, run, j, |step, site| cells[step * m + site]);
            }
        }
        draws
    }))
}
