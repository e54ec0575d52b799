//! A chain together with the series that observes it: what the engines for chains share.

use std::sync::{Arc, OnceLock};

use faer::prelude::*;
use rayon::prelude::*;

use super::Stationary;
use crate::data::Series;
use crate::error::Result;
use crate::fem::Probe;
use crate::gmrf::{Chain, Readout, Stepper, Symbolic, Timeline};
use crate::linalg::{Linearised, Pattern, Sparse};
use crate::mesh::Point;
use crate::parameters::Parameters;

/// A family that is a chain.
pub trait Dynamics: Send + Sync {
    /// The matrices at these parameters. Their patterns must not depend on the values.
    fn chain(&self, at: &Linearised<Parameters>) -> Linearised<Chain>;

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
    pub stepper: Stepper,
    pub tangents: Vec<Chain>,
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
        let chain = dynamics.chain(&Linearised::constant(at.clone())).value;
        let (timeline, symbolic) = (Timeline::new(&series.runs, chain.substeps), Symbolic::new(&chain));
        let (stepper, grams) = (Stepper::new(chain, &symbolic)?, vec![OnceLock::new(); series.steps()]);
        Ok(Self { dynamics, network, series, timeline, symbolic, stepper, tangents: Vec::new(), grams })
    }

    pub fn set(&mut self, at: &Linearised<Parameters>) -> Result<()> {
        let Linearised { value, tangents } = self.dynamics.chain(at);
        (self.stepper, self.tangents) = (Stepper::new(value, &self.symbolic)?, tangents);
        Ok(())
    }

    pub fn chain(&self) -> &Chain {
        &self.stepper.chain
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
        let mut states = Mat::zeros(self.size() * self.timeline.states.len(), x.ncols());
        let spread = |(state, &(_, step))| self.rows().spread(self.rows().span(step), x, state);
        states.par_row_chunks_mut(self.size()).zip(&self.timeline.states).for_each(spread);
        states
    }

    /// A x, for states one under another.
    pub fn read(&self, readout: Readout, states: MatRef<'_, f64>) -> Mat<f64> {
        let mut out = Mat::zeros(readout.schedule.count(), states.ncols());
        for (k, &(_, step)) in self.timeline.states.iter().enumerate() {
            readout.read(readout.span(step), states.subrows(k * self.size(), self.size()), out.as_mut());
        }
        out
    }

    /// The derivative of C along each tangent, times x.
    pub fn tangent_products(&self, x: MatRef<'_, f64>) -> Vec<Mat<f64>> {
        self.stepper.tangent_products(&self.tangents, &self.timeline, self.rows(), x)
    }

    /// `factor` times the derivative along each tangent, from a gradient in the chain.
    pub fn slopes(&self, factor: f64, gradient: &Chain) -> Vec<f64> {
        self.tangents.iter().map(|tangent| factor * gradient.dot(tangent)).collect()
    }
}
