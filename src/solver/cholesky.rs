//! The `cholesky` engine: one supernodal factorisation of the posterior
//! precision Q + AᵀD⁻¹A.
//!
//! Its cost does not depend on the number of observations, so it suits dense
//! maps over few steps. One selected inverse gives every kriging variance and
//! the whole gradient.

use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use super::cost::{ChainSize, MOVE_TIME, NUMBER, SUPERNODAL_RATE};
use super::system::Gradient;
use super::{
    Diagnostics, Job, Marginal, Offer, Posterior, Solver, System, Workspace, average_information,
};
use crate::error::Result;
use crate::latent::chain::{Blocks, Precision, Shock, State};
use crate::likelihood::Weights;
use crate::linalg::{Linearised, Pattern, Sparse, Supernodal, dissection, dot, gaussian, stream};
use crate::parameter::Parameters;
use crate::text::short;

/// Numbers moved to form and scatter one entry of the precision.
const MOVES_PER_ENTRY: f64 = 20.0;
/// Such an entry is held with its moment, and with its place in the factor.
const BYTES_PER_ENTRY: f64 = 6.0 * NUMBER;
/// The share of the factor that each pass needs as room to work in.
const WORKSPACE: f64 = 0.25;
/// A precision with a larger condition number loses nearly all its digits, so
/// its time counts this many times over.
const FRAGILE: f64 = 1e14;
const FRAGILE_PENALTY: f64 = 30.0;
/// From this condition number on, each factorisation is tested. It has lost its
/// digits if a kriged value is off by this share of the noise.
const SUSPECT: f64 = 1e10;
const LOST: f64 = 0.01;

#[derive(Debug)]
pub struct CholeskySolver;

impl Solver for CholeskySolver {
    fn name(&self) -> &'static str {
        "cholesky"
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        let Some(system) = job.system()? else {
            return Ok(None);
        };
        let size = ChainSize::of(&system);
        let factors = job.runs().iter().map(|run| {
            dissection::estimate(
                system.size(),
                (run.len() - 1) * system.chain().substeps + 1,
                size.reach,
            )
        });
        let (flops, factor_entries) =
            factors.fold((0.0, 0.0), |sum, run| (sum.0 + run.0, sum.1 + run.1));
        // A row has 3r(r + 1) entries at its own state, and two thirds as many
        // at the one before.
        let entries = size.nodes * size.states * 5.0 * size.reach * (size.reach + 1.0);
        let is_fragile = precision_condition(&system) > FRAGILE;
        let seconds =
            job.passes() * (flops / SUPERNODAL_RATE + MOVES_PER_ENTRY * entries * MOVE_TIME);
        let offer = Offer::exact(
            "supernodal factorisation in space and time",
            if is_fragile {
                FRAGILE_PENALTY * seconds
            } else {
                seconds
            },
            NUMBER * factor_entries * (1.0 + WORKSPACE * job.passes()) + BYTES_PER_ENTRY * entries,
        );
        Ok(Some(size.with_epochs(offer, job)))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        Ok(Box::new(Cholesky::new(job.take_system()?)?))
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        Ok(Box::new(Cholesky::new(job.take_system()?)?))
    }
}

/// Forming the precision raises K's condition number to a power, and the data
/// cannot be relied on to tame it.
fn precision_condition(system: &System) -> f64 {
    let size = ChainSize::of(system);
    condition(system).powf(2.0 * size.start_order - size.noise_order)
}

/// A bound on the condition number of M⁻¹K, from its rows.
fn condition(system: &System) -> f64 {
    let operator = &system.chain().operator;
    // 2 K_ii / |Σ_j K_ij|. Rows of G sum to zero, so Σ_j K_ij = κ² M_ii.
    // Gershgorin's bound on the eigenvalues of M⁻¹K is about 2 K_ii / M_ii.
    let ratio = |i: usize| {
        2.0 * operator.get(i, i)
            / operator.values[operator.pattern.span(i)]
                .iter()
                .sum::<f64>()
                .abs()
    };
    (0..system.size()).map(ratio).fold(1.0, f64::max)
}

pub struct Cholesky {
    system: System,
    /// One for each epoch.
    precisions: Vec<Precision>,
    factor: Supernodal,
    /// For each state, its diagonal block and the block that joins it to the
    /// state before, which is empty at the start of a run. They hold the
    /// precision or, once inverted, the covariance.
    blocks: Vec<[Sparse; 2]>,
    /// The error of the last factorisation, if it was tested.
    error: Option<f64>,
}

impl Cholesky {
    pub fn new(system: System) -> Result<Self> {
        let precision = Precision::new(system.chain());
        let n = system.size();
        let Blocks { cross, .. } = &precision.blocks;
        let diagonal = diagonal_pattern(&system, &precision);
        let empty = Pattern::from_rows([]);
        let pair = |shock| {
            [
                &diagonal,
                if shock == Shock::Start {
                    &empty
                } else {
                    &cross.pattern
                },
            ]
            .map(Sparse::zeros)
        };
        let blocks: Vec<[Sparse; 2]> = system
            .timeline
            .states
            .iter()
            .map(|state| pair(state.shock))
            .collect();

        let graph = diagonal.union(&cross.pattern);
        let mut order = Vec::new();
        for run in system
            .timeline
            .states
            .chunk_by(|_, next| next.shock == Shock::Noise)
        {
            let first = order.len();
            order.extend(
                dissection::order(&graph, &system.dynamics.points, run.len())
                    .into_iter()
                    .map(|i| first + i),
            );
        }
        let entries = blocks.iter().enumerate().flat_map(|(k, pair)| {
            let shifted = move |back: usize| {
                pair[back]
                    .pattern
                    .entries()
                    .map(move |(i, j)| (k * n + i, (k - back) * n + j))
            };
            shifted(0).chain(shifted(1))
        });
        Ok(Self {
            factor: Supernodal::analyse(order, entries)?,
            precisions: vec![precision.clone(); system.epochs()],
            system,
            blocks,
            error: None,
        })
    }

    /// The posterior mean of the states given each column.
    fn states(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        // μ = (Q + AᵀD⁻¹A)⁻¹ AᵀD⁻¹ x.
        let mut states = self.system.spread(self.system.weighted(x).as_ref());
        self.factor.solve(states.as_mut());
        states
    }

    fn invert(&mut self) {
        // Σ = (Q + AᵀD⁻¹A)⁻¹, on the precision's own pattern.
        self.factor.selected_inverse(
            self.blocks
                .as_flattened_mut()
                .iter_mut()
                .flat_map(|block| &mut block.values),
        );
    }
}

/// Where any state's diagonal block of the posterior precision may be non-zero.
pub fn diagonal_pattern(system: &System, precision: &Precision) -> Arc<Pattern> {
    let Blocks {
        first,
        ahead,
        behind,
        ..
    } = &precision.blocks;
    [first, behind, ahead]
        .iter()
        .fold(system.dynamics.graph.clone(), |all, block| {
            all.union(&block.pattern)
        })
}

/// Fills one state's diagonal block of the posterior precision.
pub fn diagonal_block(system: &System, precisions: &[Precision], state: usize, out: &mut Sparse) {
    out.values.fill(0.0);
    // Q_kk = JᵀWJ + RᵀWR. The first state of a run has Q₁ in place of JᵀWJ, and
    // the last has no RᵀWR.
    Precision::add_diagonal(precisions, &system.timeline, state, out);
    // A state at an observation time adds A_kᵀ D_k⁻¹ A_k.
    system.timeline.states[state]
        .step
        .into_iter()
        .for_each(|step| system.add_gram(step, 1, out));
}

impl Cholesky {
    /// Returns log det C.
    fn factorise(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<f64> {
        self.system.set(at, weights)?;
        let Self {
            system,
            precisions,
            factor,
            blocks,
            ..
        } = self;
        precisions
            .par_iter_mut()
            .zip(&system.steppers)
            .for_each(|(precision, stepper)| precision.fill(&stepper.chain));
        blocks
            .par_iter_mut()
            .enumerate()
            .for_each(|(state, [diagonal, cross])| {
                diagonal_block(system, precisions, state, diagonal);
                let State { shock, epoch, .. } = system.timeline.states[state];
                if shock == Shock::Noise {
                    // Q_(k,k−1) = −JᵀWR. No row reads two states.
                    cross
                        .values
                        .copy_from_slice(&precisions[epoch].blocks.cross.values);
                }
            });
        let posterior =
            factor.factorise(blocks.as_flattened().iter().flat_map(|block| &block.values))?;
        // log det C = log det(Q + AᵀD⁻¹A) − log det Q + log det D.
        let log_det = posterior + system.sweeps().prior_log_det() + system.error_log_det();
        self.error = (precision_condition(&self.system) > SUSPECT).then(|| self.error());
        Ok(log_det)
    }

    /// The root mean square of D^(−½) (C α − x), for α = C⁻¹x and x of the noise's
    /// size. The sweeps apply C without forming the precision.
    fn error(&self) -> f64 {
        let system = &self.system;
        let count = system.rows().schedule.count();
        let mut generator = stream(0, 0);
        let sd = |row: usize| system.weights.variance(row).sqrt();
        let x = Mat::from_fn(count, 1, |row, _| sd(row) * gaussian(&mut generator));
        let solved = self.solve(x.as_ref());
        let field =
            system
                .sweeps()
                .covariance_product(system.rows(), solved.as_ref(), system.rows());
        let miss =
            |row: usize| (field[(row, 0)] - x[(row, 0)]) / sd(row) + sd(row) * solved[(row, 0)];
        ((0..count).map(|row| miss(row).powi(2)).sum::<f64>() / count.max(1) as f64).sqrt()
    }

    /// C⁻¹x = D⁻¹(x − A μ), where μ is the posterior mean.
    fn solve(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let fitted = self
            .system
            .read(self.system.rows(), self.states(x).as_ref());
        self.system.weighted((x - fitted).as_ref())
    }
}

impl Workspace for Cholesky {
    fn diagnostics(&self) -> Diagnostics {
        let shortfall = self.error.filter(|&error| error > LOST || error.is_nan()).map(|error| {
format!(
"the Cholesky factorisation has lost its digits, because the mesh is very fine beside \
the range, and misses a test by {} of the noise: set solver.engine=matrix-free, or \
use a coarser mesh or lower orders",
short(error)
)
});
        Diagnostics {
            shortfall,
            ..Diagnostics::default()
        }
    }
}

impl Marginal for Cholesky {
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        Ok((self.factorise(at, weights)?, self.solve(x)))
    }

    /// Fisher's identity: the expected gradient of the joint log-density of
    /// states and data.
    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        self.invert();
        let system = &self.system;
        let states = self.states(residuals);
        // −2 ∂ℓ/∂σ₀² = tr D⁻¹ − ‖D⁻¹(r − Aμ)‖² − tr(AᵀD⁻²A Σ). The last term is
        // taken step by step below.
        let errors =
            system.weighted((residuals - system.read(system.rows(), states.as_ref())).as_ref());
        let mut on_noise = (0..errors.nrows())
            .map(|row| system.weights.weight(row))
            .sum::<f64>()
            - errors.squared_norm_l2();

        // E[x xᵀ] = Σ + μ μᵀ, between a state and another.
        let lanes = states.ncols();
        let by_rows: Vec<f64> = states
            .row_iter()
            .flat_map(|row| row.iter().copied())
            .collect();
        let second_moment = |covariance: &Sparse, [later, earlier]: [usize; 2]| {
            let mean =
                |state: usize, i: usize| &by_rows[(state * system.size() + i) * lanes..][..lanes];
            covariance.map(|i, j, covariance| covariance + dot(mean(later, i), mean(earlier, j)))
        };
        // −2 ∂ℓ = tr(∂Q E[x xᵀ]) − ∂ log det Q, for the chain's parameters. Q
        // repeats its blocks, so the moments are summed by kind of block.
        let mut moments = vec![self.precisions[0].blocks.zeros_like(); system.epochs()];
        for (state, [diagonal, cross]) in self.blocks.iter().enumerate() {
            let State { shock, step, epoch } = system.timeline.states[state];
            if let Some(step) = step {
                // tr(A_kᵀ D_k⁻² A_k Σ_kk).
                let mut gram = Sparse::zeros(&diagonal.pattern);
                system.add_gram(step, 2, &mut gram);
                on_noise -= dot(&gram.values, &diagonal.values);
            }
            // E[x_k x_kᵀ] multiplies Q₁ or JᵀWJ, and RᵀWR if a state follows.
            let moment = second_moment(diagonal, [state, state]);
            moments[epoch].entering(shock).add(1.0, &moment);
            if system.timeline.continues(state) {
                moments[system.timeline.states[state + 1].epoch]
                    .behind
                    .add(1.0, &moment);
            }
            if shock == Shock::Noise {
                // E[x_k x_(k−1)ᵀ] multiplies −JᵀWR.
                moments[epoch]
                    .cross
                    .add(1.0, &second_moment(cross, [state, state - 1]));
            }
        }
        let of_epoch = |(epoch, moments): (usize, &Blocks)| {
            // The gradients of tr(Q E[x xᵀ]) and of −log det Q.
            let (quadratic, prior) = rayon::join(
                || self.precisions[epoch].pull_back(&system.steppers[epoch].chain, moments),
                || system.sweeps().prior_log_det_gradient(epoch),
            );
            quadratic.plus(prior)
        };
        let epochs = moments.par_iter().enumerate().map(of_epoch).collect();
        system.slopes(
            -0.5,
            &Gradient {
                epochs,
                noise: on_noise,
            },
        )
    }

    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let system = &self.system;
        average_information(
            |x| Ok(self.solve(x)),
            residual,
            |x| system.tangent_products(&system.timeline, system.rows(), x),
        )
    }
}

impl Posterior for Cholesky {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.factorise(&Linearised::constant(at.clone()), weights)
            .map(drop)
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        // aᵀμ, for each target's row a of the projector.
        Ok(self
            .system
            .read(self.system.targets(), self.states(x).as_ref()))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        self.invert();
        let targets = self.system.targets();
        let states = self.system.timeline.states.iter().zip(&self.blocks);
        // aᵀ Σ_kk a, for a target at state k.
        let each = states.flat_map(|(state, pair)| {
            targets
                .span(state.step)
                .map(|k| targets.probe(k).variance(|i, j| pair[0].get(i, j)))
        });
        Ok(each.collect())
    }
}
