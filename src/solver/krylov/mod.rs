//! The `matrix-free` engine: conjugate gradients, a Chebyshev log-determinant
//! and simulated traces.
//!
//! It works with a symmetric operator B near the identity, in one of two
//! spaces. Dense data pin each step down, and the posterior precision under
//! block Gauss-Seidel is best. With sparse data, slow decay or substeps, the
//! steps are tightly coupled and that sweep is weak. There B = G C Gᵀ in the
//! data's space, where G is Vecchia's factor for the continuum covariance.
//!
//! Each rank holds a slab of the steps with its rows. If the series was not
//! divided already, a rank takes those rows from the columns that it is given.
//! In the data's space G is each slab's own, and a product with C passes from
//! one rank to the next, so only the states' space gains speed from the ranks.

mod blocks;
mod cost;
mod sampled;

use faer::prelude::*;

use blocks::Blocks;
pub use cost::{KrylovSolver, workspace};

use super::vecchia::Vecchia;
use super::{
    Accuracy, Diagnostics, Marginal, Posterior, Reweighted, Solves, System, Workspace,
    average_information,
};
use crate::communicator::Communicator;
use crate::error::Result;
use crate::latent::Sum;
use crate::likelihood::Weights;
use crate::linalg::krylov::{Operator, conjugate_gradients, spectrum};
use crate::linalg::{Linearised, Panel, dense};
use crate::parameter::Parameters;

/// Columns go through the solver this many at a time.
const LANES: usize = 8;
const NEIGHBOURS: usize = 24;
/// A job is large if it has more unknowns and rows than this.
const LARGE: usize = 200_000;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub comm: Communicator,
    pub seed: u64,
    /// The standard error wanted of the log-likelihood.
    pub loglik_se: f64,
    pub most_probes: usize,
    pub max_iterations: usize,
    /// The data's space is tried if Gauss-Seidel leaves an eigenvalue below
    /// this. `None` if its factors are too large.
    pub least_eigenvalue: Option<f64>,
    /// Whether the diagonal blocks of the targets' steps can be factorised.
    pub target_blocks: bool,
}

enum Space {
    States(Box<Blocks>),
    Data(Box<Vecchia>),
}

pub struct MatrixFree {
    system: System,
    settings: Settings,
    space: Space,
    /// The ranks among which the series was divided already.
    given: Communicator,
    /// Probes of the log-determinant, and simulated data sets for the gradient.
    /// Each keeps its random numbers.
    probes: usize,
    draws: usize,
    diagnostics: Diagnostics,
    /// The preconditioner's part of log det C.
    preconditioner_log_det: f64,
    /// The slab's rows of the last evaluation's X, and of C⁻¹X.
    solved: Option<[Mat<f64>; 2]>,
}

impl MatrixFree {
    /// The preconditioner is chosen at the parameters and the weights that the
    /// system was made with.
    pub fn new(mut system: System, sum: &Sum, settings: Settings) -> Result<Self> {
        let given = system.series.comm;
        let weights = system.weights.clone();
        if !settings.comm.is_alone() {
            system.narrow(settings.comm);
        }
        system.set(&system.at.clone(), &weights)?;
        let in_data = |system: &System| {
            Space::Data(Box::new(Vecchia::new(
                sum.clone(),
                system.series.clone(),
                NEIGHBOURS,
            )))
        };
        // With more rows than nodes, no continuum covariance is close to the
        // mesh's, and the sweep is strong.
        let crowded =
            system.series.count() > system.size() * system.series.steps() && !sum.has_offsets;
        let space = match settings.least_eigenvalue.is_some() || crowded {
            true => Space::States(Box::new(Blocks::new(&system, system.timeline.own.clone()))),
            false => in_data(&system),
        };
        let mut engine = Self {
            system,
            settings,
            space,
            given,
            probes: 2 * LANES,
            draws: 2 * LANES,
            diagnostics: Diagnostics::default(),
            preconditioner_log_det: 0.0,
            solved: None,
        };
        let Some(least) = settings
            .least_eigenvalue
            .filter(|&least| least > 0.0 && !crowded)
        else {
            return Ok(engine);
        };
        let sweeps = engine.condition_number();
        if sweeps * least > 1.0 {
            // An iteration in the data's space costs about half as much, and
            // the count goes as the condition's root.
            let states = std::mem::replace(&mut engine.space, in_data(&engine.system));
            if engine.condition_number() > 4.0 * sweeps {
                engine.space = states;
            }
        }
        Ok(engine)
    }

    /// Takes new parameters and weights, and returns the preconditioner's part
    /// of log det C.
    fn set(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<f64> {
        // Steps share a block only while all the rows have one weight.
        let regroups = weights.own.is_some() != self.system.weights.own.is_some();
        self.solved = None;
        self.system.set(at, weights)?;
        if regroups && let Space::States(blocks) = &mut self.space {
            **blocks = Blocks::new(&self.system, self.system.timeline.own.clone());
        }
        self.precondition()
    }

    /// Factorises the preconditioner, and returns its part of log det C.
    fn precondition(&mut self) -> Result<f64> {
        let system = &self.system;
        let own = match &mut self.space {
            // With L Lᵀ the preconditioner, log det C is
            // log det(L Lᵀ) − log det Q + log det D + log det B.
            Space::States(blocks) => blocks
                .factorise(system)
                .map(|own| own + system.sweeps().prior_log_det() + system.error_log_det()),
            // log det C = −log det(GᵀG) + log det B.
            Space::Data(vecchia) => vecchia.factorise(
                &Linearised::constant(system.at.value.clone()),
                &system.weights,
            ),
        };
        // A breakdown on one rank must be one on all, because the search steps
        // back from it.
        Some(self.settings.comm.sum(own.unwrap_or(f64::NAN)))
            .filter(|sum| !sum.is_nan())
            .ok_or_else(dense::not_positive_definite)
    }

    fn spectrum(&self) -> [f64; 2] {
        spectrum(
            Operator {
                apply: &|x| self.apply(x),
                comm: self.settings.comm,
            },
            self.signs(0..1),
        )
    }

    /// B's condition number, which is infinite if the preconditioner breaks
    /// down.
    fn condition_number(&mut self) -> f64 {
        self.precondition()
            .map(|_| self.spectrum())
            .map_or(f64::INFINITY, |[low, high]| high / low)
    }

    pub fn method(&self) -> &'static str {
        match self.space {
            Space::States(_) => "conjugate gradients under block Gauss-Seidel",
            Space::Data(_) => "conjugate gradients in the data's space",
        }
    }

    fn unknowns(&self) -> usize {
        self.system.size() * self.system.timeline.states.len()
    }

    fn is_large(&self) -> bool {
        self.unknowns() + self.settings.comm.count(self.system.slab.len()) > LARGE
    }

    /// The slack for the solves of a likelihood. A large one's sampling error is
    /// far above what that costs.
    fn slack(&self) -> f64 {
        if self.is_large() { 1e3 } else { 1.0 }
    }

    /// The iterations that a solve to 1e-8 takes.
    #[cfg(test)]
    pub fn iterations(&self) -> Result<usize> {
        conjugate_gradients(
            Operator {
                apply: &|x| self.apply(x),
                comm: self.settings.comm,
            },
            self.signs(0..1),
            1e-8,
            5000,
        )
        .map(|found| found.1)
    }

    /// The size of B.
    fn size(&self) -> usize {
        if matches!(self.space, Space::Data(_)) {
            self.system.series.count()
        } else {
            self.unknowns()
        }
    }

    /// B x.
    fn apply(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let system = &self.system;
        match &self.space {
            Space::States(blocks) => blocks.apply(system, x),
            Space::Data(vecchia) => {
                // B x = G (A Q⁻¹ Aᵀ + D) Gᵀ x.
                let weights = vecchia.whiten_transposed(x);
                let mut product = system.sweeps().covariance_product(
                    system.rows(),
                    weights.as_ref(),
                    system.rows(),
                );
                product += Mat::from_fn(x.nrows(), x.ncols(), |row, j| {
                    system.weights.variance(row) * weights[(row, j)]
                });
                vecchia.whiten(product.as_ref())
            }
        }
    }

    /// The solution in the solver's own space, for at most [`LANES`] columns:
    /// the states' posterior means, or C⁻¹x. `slack` loosens the tolerance for
    /// simulated data.
    fn solution(&self, x: MatRef<'_, f64>, slack: f64) -> Result<Mat<f64>> {
        let solve = |b, tolerance: f64| {
            conjugate_gradients(
                Operator {
                    apply: &|x| self.apply(x),
                    comm: self.settings.comm,
                },
                b,
                slack * tolerance,
                self.settings.max_iterations,
            )
            .map(|found| found.0)
        };
        match &self.space {
            Space::Data(vecchia) => {
                // C⁻¹x = Gᵀ B⁻¹ G x.
                Ok(vecchia.whiten_transposed(solve(vecchia.whiten(x), 1e-8)?.as_ref()))
            }
            Space::States(blocks) => {
                // μ = (Q + AᵀD⁻¹A)⁻¹ AᵀD⁻¹x = L⁻ᵀ B⁻¹ L⁻¹ AᵀD⁻¹x.
                let mut b = self.system.spread_weighted(x);
                blocks.solve_lower(&self.system, &mut b);
                let mut states = solve(b, 1e-11)?;
                blocks.solve_upper(&self.system, &mut states);
                Ok(states)
            }
        }
    }

    /// C⁻¹x with no solve, if x combines the last evaluation's columns, as a
    /// residual does.
    fn recalled(&self, x: MatRef<'_, f64>) -> Option<Mat<f64>> {
        let [columns, solved] = self.solved.as_ref()?;
        let comm = self.settings.comm;
        let products = |y: MatRef<'_, f64>| comm.total(dense::product(columns.transpose(), y));
        // c = (XᵀX)⁻¹ Xᵀx. If X c = x, then C⁻¹x = (C⁻¹X) c.
        let mut gram = products(columns.as_ref());
        let mut shares = products(x);
        dense::cholesky(gram.as_mut()).ok()?;
        dense::solve(gram.as_ref(), shares.as_mut());
        let rest = x - dense::product(columns.as_ref(), shares.as_ref());
        let is_spanned = (0..x.ncols())
            .all(|j| comm.norm(rest.col(j).norm_l2()) <= 1e-10 * comm.norm(x.col(j).norm_l2()));
        is_spanned.then(|| dense::product(solved.as_ref(), shares.as_ref()))
    }

    /// C⁻¹ x.
    fn solve_lot(&self, x: MatRef<'_, f64>, slack: f64) -> Result<Mat<f64>> {
        self.recalled(x)
            .map_or_else(|| self.solve_afresh(x, slack), Ok)
    }

    /// The same by iteration.
    fn solve_afresh(&self, x: MatRef<'_, f64>, slack: f64) -> Result<Mat<f64>> {
        let system = &self.system;
        let solution = self.solution(x, slack)?;
        Ok(match self.space {
            Space::Data(_) => solution,
            Space::States(_) => {
                // C⁻¹x = D⁻¹ (x − A μ), by Woodbury's identity.
                system.weighted_errors(x, system.read(system.rows(), solution.as_ref()))
            }
        })
    }

    /// The posterior means of the states.
    fn states(&self, x: MatRef<'_, f64>, slack: f64) -> Result<Mat<f64>> {
        let solution = self.solution(x, slack)?;
        Ok(match self.space {
            // μ = Q⁻¹ Aᵀ C⁻¹x.
            Space::Data(_) => self.stacked(
                x.ncols(),
                self.system
                    .sweeps()
                    .shocks_given(self.system.rows(), solution.as_ref()),
            ),
            Space::States(_) => solution,
        })
    }

    /// The states, one under another, that these shocks drive.
    fn stacked(&self, lanes: usize, shocks: impl FnMut(usize, &Panel, &mut Panel)) -> Mat<f64> {
        let mut states = Mat::zeros(self.system.size() * self.system.timeline.own.len(), lanes);
        self.system.sweeps().forwards(lanes, shocks, |state, x| {
            x.store(states.get_mut(self.system.cells(state), ..))
        });
        states
    }

    /// Applies `act` to the slab's rows of x, a few columns at a time.
    fn in_lots(
        &self,
        x: MatRef<'_, f64>,
        rows: usize,
        act: impl Fn(MatRef<'_, f64>) -> Result<Mat<f64>> + Sync,
    ) -> Result<Mat<f64>> {
        let comm = self.settings.comm;
        let mut out = Mat::zeros(rows, x.ncols());
        let columns = |lot: usize| lot * LANES..x.ncols().min((lot + 1) * LANES);
        for (lot, result) in comm
            .each(0..x.ncols().div_ceil(LANES), |lot| {
                act(x.get(self.system.slab.clone(), columns(lot)))
            })
            .into_iter()
            .enumerate()
        {
            out.get_mut(.., columns(lot)).copy_from(result?);
        }
        Ok(out)
    }

    /// The slab's rows of C⁻¹ x.
    fn solve_own(&self, x: MatRef<'_, f64>, slack: f64) -> Result<Mat<f64>> {
        self.in_lots(x, self.system.slab.len(), |x| self.solve_lot(x, slack))
    }

    /// The series' rows, from the slab's.
    fn as_given(&self, own: Mat<f64>) -> Mat<f64> {
        if self.given.is_alone() {
            self.settings.comm.stack(own)
        } else {
            own
        }
    }
}

impl Reweighted for MatrixFree {
    fn reweigh(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()> {
        self.preconditioner_log_det = self.set(at, weights)?;
        Ok(())
    }

    fn solves(&self) -> Solves {
        Solves::Iteratively
    }

    fn log_det(&mut self) -> f64 {
        let (rest, error) = self.sampled_log_det(self.settings.loglik_se);
        self.diagnostics.standard_error = Some(error / 2.0);
        self.preconditioner_log_det + rest
    }

    /// Only sums over many rows are made of them, so a few draws are enough.
    fn row_variances(&mut self) -> Result<Vec<f64>> {
        Ok(self.sampled_variances(self.system.rows(), 2)?.0)
    }

    fn tangent_products(&self, x: MatRef<'_, f64>) -> Result<Vec<Mat<f64>>> {
        let system = &self.system;
        let own = system.tangent_products(
            &system.timeline,
            system.rows(),
            x.get(system.slab.clone(), ..),
        )?;
        Ok(own
            .into_iter()
            .map(|product| self.as_given(product))
            .collect())
    }
    fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        self.solve_own(x, 1.0).map(|own| self.as_given(own))
    }
}

impl Marginal for MatrixFree {
    /// Lanczos's steps and the data's solve are each serial, so they run side
    /// by side.
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        let preconditioner_log_det = self.set(at, weights)?;
        let slack = self.slack();
        let ((rest, error), solution) = self.settings.comm.both(
            || self.sampled_log_det(self.settings.loglik_se),
            || self.solve_own(x, slack),
        );
        let solution = solution?;
        self.solved = Some([
            x.get(self.system.slab.clone(), ..).to_owned(),
            solution.clone(),
        ]);
        // ℓ has the term −½ log det C, and so half of its error.
        self.diagnostics.standard_error = Some(error / 2.0);
        // log det C = the preconditioner's part + log det B.
        Ok((preconditioner_log_det + rest, self.as_given(solution)))
    }

    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        self.sampled_gradient(residuals)
    }

    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let slack = self.slack();
        Ok(self.given.total(average_information(
            |x| self.solve_own(x, slack).map(|own| self.as_given(own)),
            residual,
            |x| self.tangent_products(x),
        )?))
    }
}

impl Posterior for MatrixFree {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.diagnostics.standard_error = None;
        self.set(&Linearised::constant(at.clone()), weights)
            .map(drop)
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let targets = self.system.targets();
        let read =
            |x: MatRef<'_, f64>| Ok(self.system.read(targets, self.states(x, 1.0)?.as_ref()));
        self.in_lots(x, targets.schedule.count(), read)
            .map(|own| self.settings.comm.stack(own))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        let most = (100_000_000 / (LANES * self.unknowns())).clamp(2, sampled::MOST_DRAWS / LANES);
        let (variances, error) = self.sampled_variances(self.system.targets(), most)?;
        self.diagnostics.sd_error = Some(error);
        Ok(variances)
    }
}

impl Workspace for MatrixFree {
    fn refine(&mut self, accuracy: Accuracy) -> bool {
        let Some(error) = self
            .diagnostics
            .standard_error
            .filter(|_| accuracy > Accuracy::Rough)
        else {
            return false;
        };
        let wanted = self.settings.loglik_se;
        let before = (self.probes, self.draws);
        if !self.system.at.tangents.is_empty() {
            self.draws = if self.is_large() { 64 } else { 256 };
        }
        if error > wanted {
            // The error goes as 1/√probes. The factor 1.2 is a margin.
            self.probes = ((1.2 * self.probes as f64 * (error / wanted).powi(2)) as usize)
                .next_multiple_of(2 * LANES)
                .min(self.settings.most_probes.next_multiple_of(2 * LANES));
        }
        let short = || {
            format!(
                "{} probes left the log-likelihood with a standard error of \
                 {error:.2}: set solver.loglik_se to pay for less",
                before.0
            )
        };
        self.diagnostics.shortfall = (error > wanted && self.probes == before.0).then(short);
        (self.probes, self.draws) != before
    }

    fn diagnostics(&self) -> Diagnostics {
        Diagnostics {
            method: Some(self.method()),
            ..self.diagnostics.clone()
        }
    }
}
