//! A chain together with the rows that observe it: what the solvers for chains
//! share.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use faer::prelude::*;
use rayon::prelude::*;

use crate::communicator::Communicator;
use crate::data::{Schedule, Series};
use crate::error::Result;
use crate::latent::chain::{Chain, Readout, Stepper, Sweeps, Symbolic, Timeline};
use crate::latent::{Dynamics, Sum};
use crate::likelihood::Weights;
use crate::linalg::{Linearised, Panel, Sparse};
use crate::parameter::Parameters;

pub struct System {
    pub dynamics: Dynamics,
    pub series: Arc<Series>,
    /// Where its rows lie among those that it was made for.
    pub slab: Range<usize>,
    pub timeline: Timeline,
    pub symbolic: Symbolic,
    /// One for each epoch.
    pub steppers: Vec<Stepper>,
    pub at: Linearised<Parameters>,
    pub weights: Weights,
    /// AᵀA for each step, when every row has the same weight.
    grams: Vec<OnceLock<Sparse>>,
}

impl System {
    pub fn new(sum: &Sum, series: Arc<Series>, at: &Parameters, weights: &Weights) -> Result<Self> {
        let dynamics = Dynamics::new(sum, &series)?;
        let chain = dynamics.chain(at, 0)?;
        let symbolic = Symbolic::new(&chain);
        Ok(Self {
            timeline: Timeline::new(&series.runs, chain.substeps, |step| dynamics.schedule[step]),
            // The other epochs wait for `set`, so that their memory can be
            // planned first.
            steppers: vec![Stepper::new(chain, &symbolic)?],
            symbolic,
            dynamics,
            slab: 0..series.rows.count(),
            grams: vec![OnceLock::new(); series.steps()],
            series,
            at: Linearised::constant(at.clone()),
            weights: weights.clone(),
        })
    }

    /// Keeps this rank's slab of the steps, with its rows and targets alone.
    pub fn narrow(&mut self, comm: Communicator) {
        let steps = comm.share(self.series.steps());
        let old = &self.series;
        let within = |all: &Schedule| {
            Schedule::new(
                old.steps(),
                all.entries()
                    .filter(|entry| steps.contains(&entry.0))
                    .map(|(step, site)| (step, site as u32)),
            )
        };
        self.slab = old.rows.during(steps.clone());
        self.weights = self.weights.of_rows(self.slab.clone());
        self.series = Arc::new(Series {
            stack: None,
            covariates: Vec::new(),
            sites: old.sites.clone(),
            runs: old.runs.clone(),
            origins: old.origins.clone(),
            rows: within(&old.rows),
            variances: old
                .variances
                .as_ref()
                .map(|all| all[old.rows.during(steps.clone())].to_vec()),
            targets: within(&old.targets),
            comm,
        });
        self.timeline.narrow(steps, comm);
    }

    pub fn epochs(&self) -> usize {
        self.dynamics.epochs()
    }

    pub fn set(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()> {
        self.weights = weights.of_rows(self.slab.clone());
        if at.value != self.at.value || self.steppers.len() < self.epochs() {
            let stepper =
                |epoch| Stepper::new(self.dynamics.chain(&at.value, epoch)?, &self.symbolic);
            self.steppers = (0..self.epochs())
                .into_par_iter()
                .map(stepper)
                .collect::<Result<_>>()?;
        }
        self.at = at.clone();
        Ok(())
    }

    /// The first epoch's matrices, whose sizes and patterns are those of all.
    pub fn chain(&self) -> &Chain {
        &self.steppers[0].chain
    }

    pub fn sweeps(&self) -> Sweeps<'_> {
        Sweeps {
            steppers: &self.steppers,
            timeline: &self.timeline,
        }
    }

    pub fn size(&self) -> usize {
        self.chain().size()
    }

    pub fn rows(&self) -> Readout<'_> {
        Readout {
            schedule: &self.series.rows,
            projector: &self.dynamics.projector,
        }
    }

    pub fn targets(&self) -> Readout<'_> {
        Readout {
            schedule: &self.series.targets,
            projector: &self.dynamics.projector,
        }
    }

    /// log det D, where the diagonal matrix D holds the variance of each row's
    /// error.
    pub fn error_log_det(&self) -> f64 {
        match self.weights.own {
            None => self.series.rows.count() as f64 * self.weights.variance(0).ln(),
            Some(_) => (0..self.series.rows.count())
                .map(|row| self.weights.variance(row).ln())
                .sum(),
        }
    }

    /// Adds Aᵀ D^(−power) A of one step to `out`.
    pub fn add_gram(&self, step: usize, power: i32, out: &mut Sparse) {
        if self.weights.own.is_some() {
            let weighted = |row: usize| (row, self.weights.variance(row).powi(-power));
            return out.add(1.0, &self.gram(self.series.rows.at(step).map(weighted)));
        }
        // With D = σ² I, Aᵀ D^(−power) A = σ^(−2 power) AᵀA.
        let gram = self.grams[step]
            .get_or_init(|| self.gram(self.series.rows.at(step).map(|row| (row, 1.0))));
        out.add(self.weights.variance(0).powi(-power), gram);
    }

    /// The same for rows at any times: the block of a state with itself or, one
    /// `back`, with the state before.
    pub fn add_gram_of_state(&self, state: usize, back: usize, power: i32, out: &mut Sparse) {
        if self.dynamics.projector.has_offsets() {
            let weighted = |(row, shares): (usize, [f64; 2])| {
                (
                    row,
                    shares[0] * shares[back] * self.weights.variance(row).powi(-power),
                )
            };
            out.add(
                1.0,
                &self.gram(self.rows().shares(&self.timeline, state).map(weighted)),
            );
        } else if let (Some(step), 0) = (self.timeline.states[state].step, back) {
            self.add_gram(step, power, out);
        }
    }

    fn gram(&self, rows: impl Iterator<Item = (usize, f64)>) -> Sparse {
        let graph = &self.dynamics.graph;
        let mut gram = Sparse::zeros(&self.dynamics.graph);
        // Σ_r w_r a_r a_rᵀ, over some rows a_r of A.
        for (row, weight) in rows {
            let terms = self.rows().probe(row).terms().filter(|term| term.1 != 0.0);

            for (i, left) in terms.clone() {
                for (j, right) in terms.clone() {
                    gram.values[graph
                        .position(i, j)
                        .expect("the graph joins a probe's nodes")] += weight * left * right;
                }
            }
        }
        gram
    }

    /// D⁻¹ x.
    fn weighted(&self, mut x: Mat<f64>) -> Mat<f64> {
        for j in 0..x.ncols() {
            self.weights.divide(x.col_as_slice_mut(j));
        }
        x
    }

    /// D⁻¹ (x − fitted), in the place of `fitted`.
    pub fn weighted_errors(&self, x: MatRef<'_, f64>, mut fitted: Mat<f64>) -> Mat<f64> {
        faer::zip!(&mut fitted, x).for_each(|faer::unzip!(fitted, x)| *fitted = x - *fitted);
        self.weighted(fitted)
    }

    /// Aᵀ D⁻¹ x, with the states one under another.
    pub fn spread_weighted(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        match self.weights.common_variance() {
            Some(variance) => self.spread(x) / variance,
            None => self.spread(self.weighted(x.to_owned()).as_ref()),
        }
    }

    /// Aᵀ x.
    fn spread(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let slab = self.timeline.own.clone();
        let mut states = Mat::zeros(self.size() * slab.len(), x.ncols());
        let spread = |(out, state)| self.rows().spread_state(&self.timeline, state, x, out);
        states
            .par_row_chunks_mut(self.size())
            .zip(slab)
            .for_each(spread);
        states
    }

    /// Where one state lies among the slab's.
    pub fn cells(&self, state: usize) -> Range<usize> {
        let first = (state - self.timeline.own.start) * self.size();
        first..first + self.size()
    }

    /// A x, for states one under another.
    pub fn read(&self, readout: Readout, states: MatRef<'_, f64>) -> Mat<f64> {
        let mut out = Mat::zeros(readout.schedule.count(), states.ncols());
        for k in self.timeline.own.clone() {
            readout.read_state(
                &self.timeline,
                k,
                states.get(self.cells(k), ..),
                out.as_mut(),
            );
        }
        out
    }

    /// The derivative of the chain's covariance at some rows along each tangent, times x.
    pub fn field_tangents(
        &self,
        timeline: &Timeline,
        rows: Readout,
        x: MatRef<'_, f64>,
    ) -> Result<Vec<Mat<f64>>> {
        let tangent = |k: usize| {
            let at = self.at.value.along(&self.at.tangents[k]);
            (0..self.epochs())
                .map(|epoch| self.dynamics.tangent(&at, epoch))
                .collect()
        };
        Sweeps {
            timeline,
            ..self.sweeps()
        }
        .tangent_products(self.at.tangents.len(), tangent, rows, x)
    }

    /// The same with the noise's.
    pub fn tangent_products(
        &self,
        timeline: &Timeline,
        rows: Readout,
        x: MatRef<'_, f64>,
    ) -> Result<Vec<Mat<f64>>> {
        let products = self.field_tangents(timeline, rows, x)?;
        // ∂C = ∂(A Σ Aᵀ) + ∂D.
        Ok(products
            .into_iter()
            .zip(0..)
            .map(|(product, k)| product + Scale(self.weights.slope(0, k)) * x)
            .collect())
    }

    /// The slab's part of the gradient of tr(wᵀ C w), for fixed columns w.
    pub fn quadratic_gradient(&self, w: MatRef<'_, f64>) -> Gradient {
        let mut panels = (0..w.ncols()).step_by(Panel::LANES).map(|first| {
            let panel = w.get(.., first..w.ncols().min(first + Panel::LANES));
            // tr(wᵀ C w) = tr(wᵀ A Σ Aᵀ w) + tr(wᵀ D w), with Σ = Q⁻¹.
            // The second term's derivative in σ₀² is ‖w‖².
            Gradient {
                epochs: self.sweeps().quadratic_gradient(self.rows(), panel),
                noise: panel.squared_norm_l2(),
            }
        });
        let mut gradient = panels.next().unwrap_or_else(|| self.zeros());
        panels.for_each(|panel| gradient.add(1.0, &panel));
        gradient
    }

    pub fn zeros(&self) -> Gradient {
        Gradient {
            epochs: self.sweeps().zeros(),
            noise: 0.0,
        }
    }

    /// `factor` times the derivative along each tangent, from the slab's
    /// gradient.
    pub fn slopes(&self, factor: f64, gradient: &Gradient) -> Result<Vec<f64>> {
        let of_epoch = |(epoch, gradient)| self.dynamics.slopes(&self.at, epoch, gradient);
        let epochs: Vec<Vec<f64>> = gradient
            .epochs
            .par_iter()
            .enumerate()
            .map(of_epoch)
            .collect::<Result<_>>()?;
        // ∂f/∂θ_k = Σ_epochs ⟨∂f/∂chain, ∂chain/∂θ_k⟩ + ∂f/∂σ₀² ∂σ₀²/∂θ_k.
        let slope = |k: usize| {
            epochs.iter().map(|slopes| slopes[k]).sum::<f64>()
                + gradient.noise * self.weights.slope(0, k)
        };
        Ok(self.timeline.comm.sums(
            (0..self.at.tangents.len())
                .map(|k| factor * slope(k))
                .collect(),
        ))
    }
}

/// A gradient in each epoch's matrices, and in the error variance that all the
/// rows share.
pub struct Gradient {
    pub epochs: Vec<Chain>,
    pub noise: f64,
}

impl Gradient {
    pub fn add(&mut self, weight: f64, other: &Self) {
        self.epochs
            .iter_mut()
            .zip(&other.epochs)
            .for_each(|(to, from)| to.add(weight, from));
        self.noise += weight * other.noise;
    }
}
