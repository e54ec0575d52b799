//! A chain together with the series that observes it: what the engines for chains share.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use faer::prelude::*;
use rayon::prelude::*;

use super::Stationary;
use crate::data::{Schedule, Series};
use crate::error::Result;
use crate::fem::Probe;
use crate::gmrf::{Chain, Readout, State, Stepper, Sweeps, Symbolic, Timeline};
use crate::linalg::{Dual, Linearised, Pattern, Sparse};
use crate::mesh::Point;
use crate::parameters::Parameters;
use crate::team::Team;

/// A family that is a chain.
pub trait Dynamics: Send + Sync {
    /// How many sets of matrices the series needs, and the one that leads into each of its steps.
    fn epochs(&self) -> (usize, &[usize]);

    /// One epoch's matrices. Their patterns must depend on neither the epoch nor the values.
    fn chain(&self, at: &Parameters, epoch: usize) -> Chain;

    /// Their derivatives along one direction.
    fn tangent(&self, at: &Parameters<Dual>, epoch: usize) -> Chain;

    /// The gradient in every component of the parameters, from one in the matrices.
    fn pull_back(&self, at: &Parameters, epoch: usize, gradient: &Chain) -> Vec<f64>;

    /// A stationary covariance that is close to the chain's, to precondition with.
    fn approximation(&self) -> Arc<dyn Stationary>;
}

/// Where the components of a state lie, and how the sites of a series read them.
pub struct Network {
    pub points: Vec<Point>,
    /// Joins the components that one probe may read together.
    pub graph: Arc<Pattern>,
    pub probes: Vec<Probe>,
}

pub struct System {
    dynamics: Arc<dyn Dynamics>,
    pub network: Network,
    pub series: Arc<Series>,
    pub timeline: Timeline,
    pub symbolic: Symbolic,
    /// One for each epoch.
    pub steppers: Vec<Stepper>,
    pub at: Linearised<Parameters>,
    /// AᵀA for each step, when every row has the same variance.
    grams: Vec<OnceLock<Sparse>>,
}

impl System {
    pub fn new(
        dynamics: Arc<dyn Dynamics>,
        network: Network,
        series: Arc<Series>,
        at: &Parameters,
    ) -> Result<Self> {
        let chain = dynamics.chain(at, 0);
        let timeline = Timeline::new(&series.runs, chain.substeps, |step| dynamics.epochs().1[step]);
        let (symbolic, grams) = (Symbolic::new(&chain), vec![OnceLock::new(); series.steps()]);
        // The other epochs wait for `set`, so that their memory can be planned first.
        let (steppers, at) = (vec![Stepper::new(chain, &symbolic)?], Linearised::constant(at.clone()));
        Ok(Self { dynamics, network, series, timeline, symbolic, steppers, at, grams })
    }

    /// Keeps this rank's slab of the steps, with its rows and targets alone.
    pub fn narrow(&mut self, team: Team) {
        let (steps, old) = (team.share(self.series.steps()), &self.series);
        let within = |all: &Schedule| {
            Schedule::new(
                old.steps(),
                all.entries()
                    .filter(|entry| steps.contains(&entry.0))
                    .map(|(step, site)| (step, site as u32)),
            )
        };
        self.series = Arc::new(Series {
            sites: old.sites.clone(),
            runs: old.runs.clone(),
            origins: old.origins.clone(),
            rows: within(&old.rows),
            variances: old.variances.as_ref().map(|all| all[old.rows.during(steps.clone())].to_vec()),
            targets: within(&old.targets),
            team,
        });
        self.timeline.narrow(steps, team);
    }

    pub fn epochs(&self) -> usize {
        self.dynamics.epochs().0
    }

    pub fn set(&mut self, at: &Linearised<Parameters>) -> Result<()> {
        if at.value != self.at.value || self.steppers.len() < self.epochs() {
            let stepper = |epoch| Stepper::new(self.dynamics.chain(&at.value, epoch), &self.symbolic);
            self.steppers = (0..self.epochs()).into_par_iter().map(stepper).collect::<Result<_>>()?;
        }
        self.at = at.clone();
        Ok(())
    }

    /// The first epoch's matrices, whose sizes and patterns are those of all.
    pub fn chain(&self) -> &Chain {
        &self.steppers[0].chain
    }

    pub fn sweeps(&self) -> Sweeps<'_> {
        Sweeps { steppers: &self.steppers, timeline: &self.timeline }
    }

    pub fn approximation(&self) -> Arc<dyn Stationary> {
        self.dynamics.approximation()
    }

    pub fn size(&self) -> usize {
        self.chain().size()
    }

    pub fn rows(&self) -> Readout<'_> {
        Readout { schedule: &self.series.rows, probes: &self.network.probes }
    }

    pub fn targets(&self) -> Readout<'_> {
        Readout { schedule: &self.series.targets, probes: &self.network.probes }
    }

    /// The whole error variance of a row. These make up the diagonal matrix D.
    pub fn error_variance(&self, row: usize) -> f64 {
        self.chain().nugget + self.series.variance(row)
    }

    /// log det D.
    pub fn error_log_det(&self) -> f64 {
        match self.series.variances {
            None => self.series.rows.count() as f64 * self.chain().nugget.ln(),
            Some(_) => (0..self.series.rows.count()).map(|row| self.error_variance(row).ln()).sum(),
        }
    }

    /// Adds Aᵀ D^(−power) A of one step to `out`.
    pub fn add_gram(&self, step: usize, power: i32, out: &mut Sparse) {
        if self.series.variances.is_some() {
            return out.add(1.0, &self.gram(step, |row| self.error_variance(row).powi(-power)));
        }
        let gram = self.grams[step].get_or_init(|| self.gram(step, |_| 1.0));
        out.add(self.chain().nugget.powi(-power), gram);
    }

    fn gram(&self, step: usize, weight: impl Fn(usize) -> f64) -> Sparse {
        let (graph, mut gram) = (&self.network.graph, Sparse::zeros(&self.network.graph));
        for row in self.series.rows.at(step) {
            let (terms, weight) = (self.rows().probe(row).terms().filter(|term| term.1 != 0.0), weight(row));
            for (i, left) in terms.clone() {
                for (j, right) in terms.clone() {
                    gram.values[graph.position(i, j).expect("the graph joins a probe's nodes")] +=
                        weight * left * right;
                }
            }
        }
        gram
    }

    /// D⁻¹ x.
    pub fn weighted(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        Mat::from_fn(x.nrows(), x.ncols(), |row, j| x[(row, j)] / self.error_variance(row))
    }

    /// Aᵀ x, with the states one under another.
    pub fn spread(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let slab = &self.timeline.states[self.timeline.own.clone()];
        let mut states = Mat::zeros(self.size() * slab.len(), x.ncols());
        let spread = |(out, state): (_, &State)| self.rows().spread(self.rows().span(state.step), x, out);
        states.par_row_chunks_mut(self.size()).zip(slab).for_each(spread);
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
        for (k, state) in self.timeline.slab() {
            readout.read(readout.span(state.step), states.get(self.cells(k), ..), out.as_mut());
        }
        out
    }

    /// The derivative of the covariance of some rows along each tangent, times x.
    pub fn tangent_products(&self, timeline: &Timeline, rows: Readout, x: MatRef<'_, f64>) -> Vec<Mat<f64>> {
        let tangent = |k: usize| {
            let at = self.at.value.along(&self.at.tangents[k]);
            (0..self.epochs()).map(|epoch| self.dynamics.tangent(&at, epoch)).collect()
        };
        Sweeps { timeline, ..self.sweeps() }.tangent_products(self.at.tangents.len(), tangent, rows, x)
    }

    /// `factor` times the derivative along each tangent, from the slab's gradient in each epoch's matrices.
    pub fn slopes(&self, factor: f64, gradients: &[Chain]) -> Vec<f64> {
        let pull_back = |(epoch, gradient)| self.dynamics.pull_back(&self.at.value, epoch, gradient);
        let parts: Vec<Vec<f64>> = gradients.par_iter().enumerate().map(pull_back).collect();
        let total: Vec<f64> =
            (0..parts[0].len()).map(|k| factor * parts.iter().map(|part| part[k]).sum::<f64>()).collect();
        let slope = |tangent: &Parameters| tangent.components().zip(&total).map(|(a, b)| a * b).sum();
        self.timeline.team.sums(self.at.tangents.iter().map(slope).collect())
    }
}
