//! The `cholesky` engine: one supernodal factorisation of the posterior
//! precision Q + AᵀD⁻¹A.
//!
//! Its cost does not depend on the number of observations, so it suits dense
//! maps over few steps. One selected inverse gives every kriging variance and
//! the whole gradient. It alone takes maps on a mesh, each as a further chain.

mod cost;
mod links;
mod states;

use faer::prelude::*;
use rayon::prelude::*;

pub use cost::CholeskySolver;
use links::{Entries, Links};
use states::States;
pub use states::{diagonal_block, diagonal_pattern};

use super::{Diagnostics, Marginal, Posterior, Reweighted, System, Workspace, average_information};
use crate::error::Result;
use crate::likelihood::Weights;
use crate::linalg::{Linearised, Pattern, Supernodal, dot, gaussian, minimum_degree, stream};
use crate::parameter::Parameters;
use crate::text::short;

/// From this condition number on, each factorisation is tested. It has lost its
/// digits if a kriged value is off by this share of the noise.
const SUSPECT: f64 = 1e10;
const LOST: f64 = 0.01;

pub struct Cholesky {
    /// The independent chains, whose unknowns follow one another.
    chains: Vec<States>,
    links: Links,
    factor: Supernodal,
    log_det: f64,
    /// Whether the chains and the links hold the covariance, and not the precision.
    is_inverted: bool,
    /// The error of the last factorisation, if it was tested.
    error: Option<f64>,
}

impl Cholesky {
    #[cfg(test)]
    pub fn new(system: System) -> Self {
        Self::of_chains(vec![system])
    }

    pub fn of_chains(systems: Vec<System>) -> Self {
        let mut chains: Vec<States> = Vec::new();
        for system in systems {
            chains.push(States::new(
                system,
                chains.last().map_or(0, |last| last.cells.end),
            ));
        }
        let links = Links::new(&chains);
        let entries = || {
            chains
                .iter()
                .flat_map(States::entries)
                .chain(links.entries())
        };
        let dissected =
            || Supernodal::analyse(chains.iter().flat_map(States::order).collect(), entries());
        let factor = if chains.len() == 1 {
            dissected()
        } else {
            // A map comes last in a long record, and among the states of a short one.
            let size = chains.iter().map(|chain| chain.cells.len()).sum();
            let by_degree = || {
                let mut rows = vec![Vec::new(); size];
                entries().for_each(|(i, j)| rows[i.max(j)].push(i.min(j) as u32));
                let order = minimum_degree(&Pattern::from_rows(rows)).0;
                Supernodal::analyse(order.into_iter().map(|i| i as usize).collect(), entries())
            };
            let (last, among) = rayon::join(dissected, by_degree);
            std::cmp::min_by(last, among, |a, b| a.flops().total_cmp(&b.flops()))
        };
        Self {
            chains,
            links,
            factor,
            log_det: 0.0,
            is_inverted: false,
            error: None,
        }
    }

    /// Any chain's system knows the rows' weights.
    fn system(&self) -> &System {
        &self.chains[0].system
    }

    /// The posterior mean of the states given each column.
    fn states(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        // μ = (Q + AᵀD⁻¹A)⁻¹ AᵀD⁻¹ x.
        let spread = |chain: &States| chain.system.spread_weighted(x);
        let under = |above: Mat<f64>, own: Mat<f64>| faer::concat![[above], [own]];
        let mut states = self
            .chains
            .iter()
            .map(spread)
            .reduce(under)
            .expect("there is a chain");
        self.factor.solve(states.as_mut());
        states
    }

    fn summed(&self, part: impl Fn(&States) -> Mat<f64> + Sync) -> Mat<f64> {
        let parts: Vec<_> = self.chains.par_iter().map(&part).collect();
        let add = |mut sum: Mat<f64>, own: Mat<f64>| {
            sum += own;
            sum
        };
        parts.into_iter().reduce(add).expect("there is a chain")
    }

    /// A x, for the states of all the chains.
    fn read(&self, entries: Entries, states: &Mat<f64>) -> Mat<f64> {
        self.summed(|States { system, cells, .. }| {
            system.read(entries.of(system), states.get(cells.clone(), ..))
        })
    }

    /// D⁻¹(x − A μ), which is C⁻¹x if μ is the posterior mean given x.
    fn errors(&self, x: MatRef<'_, f64>, states: &Mat<f64>) -> Mat<f64> {
        self.system()
            .weighted_errors(x, self.read(Entries::Rows, states))
    }

    /// Σ = (Q + AᵀD⁻¹A)⁻¹, on the precision's own pattern.
    fn invert(&mut self) {
        if !std::mem::replace(&mut self.is_inverted, true) {
            let own = self.chains.iter_mut().flat_map(States::values_mut);
            self.factor
                .selected_inverse(own.chain(&mut self.links.values));
        }
    }

    /// aᵀ Σ a, for each row a of the projector.
    fn variances_at(&mut self, entries: Entries) -> Vec<f64> {
        self.invert();
        let mut variances = self
            .links
            .covariances(entries, entries.of(self.system()).schedule.count());
        for chain in &self.chains {
            variances
                .iter_mut()
                .zip(chain.variances(entries))
                .for_each(|(sum, own)| *sum += own);
        }
        variances
    }

    /// The root mean square of D^(−½) (C α − x), for α = C⁻¹x and x of the noise's
    /// size. The sweeps apply C without forming the precision.
    fn error(&self) -> f64 {
        let count = self.system().rows().schedule.count();
        let mut generator = stream(0, 0);
        let sd = |row: usize| self.system().weights.variance(row).sqrt();
        let x = Mat::from_fn(count, 1, |row, _| sd(row) * gaussian(&mut generator));
        let solved = self.errors(x.as_ref(), &self.states(x.as_ref()));
        let field = self.summed(|States { system, .. }| {
            system
                .sweeps()
                .covariance_product(system.rows(), solved.as_ref(), system.rows())
        });
        let miss =
            |row: usize| (field[(row, 0)] - x[(row, 0)]) / sd(row) + sd(row) * solved[(row, 0)];
        ((0..count).map(|row| miss(row).powi(2)).sum::<f64>() / count.max(1) as f64).sqrt()
    }
}

impl Workspace for Cholesky {
    fn diagnostics(&self) -> Diagnostics {
        let describe = |error: f64| {
            format!(
                "the Cholesky factorisation has lost its digits, because the mesh is very fine \
                 beside the range, and misses a test by {} of the noise: set \
                 solver.engine=matrix-free, or use a coarser mesh or lower orders",
                short(error)
            )
        };
        let shortfall = self
            .error
            .filter(|&error| error > LOST || error.is_nan())
            .map(describe);
        Diagnostics {
            shortfall,
            ..Diagnostics::default()
        }
    }
}

impl Reweighted for Cholesky {
    fn reweigh(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()> {
        self.is_inverted = false;
        self.chains
            .par_iter_mut()
            .try_for_each(|chain| chain.fill(at, weights))?;
        self.links.values = self.links.gram(weights, 1);
        let own = self.chains.iter().flat_map(States::values);
        let posterior = self.factor.factorise(own.chain(&self.links.values))?;
        // log det C = log det(Q + AᵀD⁻¹A) − log det Q + log det D.
        let prior: f64 = self
            .chains
            .iter()
            .map(|chain| chain.system.sweeps().prior_log_det())
            .sum();
        self.log_det = posterior + prior + self.system().error_log_det();
        let is_suspect = |chain: &States| cost::precision_condition(&chain.system) > SUSPECT;
        self.error = self.chains.iter().any(is_suspect).then(|| self.error());
        Ok(())
    }

    fn log_det(&mut self) -> f64 {
        self.log_det
    }

    fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(self.errors(x, &self.states(x)))
    }

    fn row_variances(&mut self) -> Result<Vec<f64>> {
        Ok(self.variances_at(Entries::Rows))
    }

    fn tangent_products(&self, x: MatRef<'_, f64>) -> Result<Vec<Mat<f64>>> {
        let first = self.system();
        let mut products = first.tangent_products(&first.timeline, first.rows(), x)?;
        for States { system, .. } in &self.chains[1..] {
            let own = system.field_tangents(&system.timeline, system.rows(), x)?;
            products
                .iter_mut()
                .zip(own)
                .for_each(|(sum, own)| *sum += own);
        }
        Ok(products)
    }
}

impl Marginal for Cholesky {
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        self.reweigh(at, weights)?;
        Ok((self.log_det, self.solve(x)?))
    }

    /// Fisher's identity: the expected gradient of the joint log-density of
    /// states and data.
    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        self.invert();
        let System { weights, at, .. } = self.system();
        let states = self.states(residuals);
        let mut slopes = vec![0.0; at.tangents.len()];
        if (0..slopes.len()).any(|k| weights.slope(0, k) != 0.0) {
            // −2 ∂ℓ/∂σ₀² = tr D⁻¹ − ‖D⁻¹(r − Aμ)‖² − tr(AᵀD⁻²A Σ).
            let on_noise = (0..residuals.nrows())
                .map(|row| weights.weight(row))
                .sum::<f64>()
                - self.errors(residuals, &states).squared_norm_l2()
                - self.chains.iter().map(States::weighted_trace).sum::<f64>()
                - 2.0 * dot(&self.links.gram(weights, 2), &self.links.values);
            slopes = (0..slopes.len())
                .map(|k| -0.5 * on_noise * weights.slope(0, k))
                .collect();
        }
        let of_chain = |chain: &States| chain.slopes(states.get(chain.cells.clone(), ..));
        for own in self
            .chains
            .par_iter()
            .map(of_chain)
            .collect::<Result<Vec<_>>>()?
        {
            slopes
                .iter_mut()
                .zip(own)
                .for_each(|(sum, own)| *sum += own);
        }
        Ok(slopes)
    }

    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        average_information(|x| self.solve(x), residual, |x| self.tangent_products(x))
    }
}

impl Posterior for Cholesky {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.reweigh(&Linearised::constant(at.clone()), weights)
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(self.read(Entries::Targets, &self.states(x)))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        Ok(self.variances_at(Entries::Targets))
    }
}
