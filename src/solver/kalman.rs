//! The `sequential` engine in the state's space: a Kalman filter with sparse
//! steps.
//!
//! It serves what the stations' form cannot: sensors that move, and variances
//! on whole maps. One backward recursion, N = ∂ log det C / ∂P, gives both the
//! gradient and the smoothed variances.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use faer::prelude::*;
use rayon::prelude::*;

use super::cost::{ChainSize, DENSE_RATE, MOVE_TIME, NUMBER};
use super::system::Gradient;
use super::{Job, Marginal, Offer, Posterior, Solver, System, Workspace, average_information};
use crate::error::Result;
use crate::latent::chain::{Chain, Shock, State, Stepper};
use crate::likelihood::Weights;
use crate::linalg::{Linearised, Panel, Sparse, dense, dot};
use crate::parameter::Parameters;

/// Observations of one step are taken this many at a time, so no large matrix
/// of theirs is formed.
const BATCH: usize = 192;

/// A prediction moves each entry of the covariance this often: in and out of
/// two passes, and to add the noise.
const MOVES_PER_ENTRY: f64 = 5.0;
/// Flops for each row and each entry of the covariance: two for the update, and
/// the rest for its gain.
const FLOPS_PER_UPDATE: f64 = 2.5;
/// The square matrices of a forward pass, and those that a backward one adds to
/// its checkpoints.
const FORWARD_SQUARES: f64 = 4.0;
const BACKWARD_SQUARES: f64 = 2.0;
/// Numbers for each node of each state, in the sweeps that give means and the
/// information.
const SWEEP_NUMBERS: f64 = 40.0;

#[derive(Debug)]
pub struct KalmanSolver;

impl Solver for KalmanSolver {
    fn name(&self) -> &'static str {
        "sequential"
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        let Some(system) = job.system()? else {
            return Ok(None);
        };
        let size = ChainSize::of(&system);
        let n = size.nodes;
        let rows = job.series.count() as f64;
        // F P Fᵀ takes two transitions of n lanes.
        let predicting =
            size.states * n * (2.0 * size.transition + MOVES_PER_ENTRY * n * MOVE_TIME);
        let updating = FLOPS_PER_UPDATE * rows * n * n / DENSE_RATE;
        let checkpoints = Kalman::stride(system.timeline.states.len()) as f64;
        let squares = FORWARD_SQUARES + (job.passes() - 1.0) * (checkpoints + BACKWARD_SQUARES);
        let numbers = n * n * squares + rows * (n + BATCH as f64) + SWEEP_NUMBERS * size.states * n;
        let offer = Offer::exact(
            "Kalman filter on the mesh",
            job.passes() * (predicting + updating),
            NUMBER * numbers,
        );
        Ok(Some(size.with_epochs(offer, job)))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        Ok(Box::new(Kalman::new(job.take_system()?)))
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        Ok(Box::new(Kalman::new(job.take_system()?)))
    }
}

pub struct Kalman {
    system: System,
    /// P₁.
    start: Mat<f64>,
    /// J⁻¹ V J⁻ᵀ, the covariance that a transition adds, with the epoch that it
    /// was last found for.
    noise: Mutex<(Option<usize>, Mat<f64>)>,
    updates: Vec<Vec<Update>>,
    /// The filtered covariance at every `stride`-th state. The backward pass
    /// recomputes the rest.
    checkpoints: Vec<Mat<f64>>,
    stride: usize,
}

/// Conditioning on some rows.
struct Update {
    rows: Range<usize>,
    /// L, the Cholesky factor of the innovations' covariance.
    factor: Mat<f64>,
    /// P Aᵀ L⁻ᵀ.
    gain: Mat<f64>,
}

impl Kalman {
    pub fn new(system: System) -> Self {
        let stride = Self::stride(system.timeline.states.len());
        Self {
            system,
            start: Mat::new(),
            noise: Mutex::new((None, Mat::new())),
            updates: Vec::new(),
            checkpoints: Vec::new(),
            stride,
        }
    }

    pub fn stride(states: usize) -> usize {
        states.isqrt().max(1)
    }

    fn square(&self) -> Mat<f64> {
        Mat::zeros(self.system.size(), self.system.size())
    }

    /// From the filtered covariance of the state before to the predicted
    /// covariance of this one.
    fn predict(&self, state: usize, covariance: &mut Mat<f64>, half: &mut Mat<f64>) {
        let State { shock, epoch, .. } = self.system.timeline.states[state];
        let stepper = self.system.sweeps().entering(state);
        if shock == Shock::Start {
            // P = P₁ at the start of a run.
            return covariance.copy_from(&self.start);
        }
        let (known, noise) = &mut *self.noise.lock().unwrap_or_else(PoisonError::into_inner);
        if known.replace(epoch) != Some(epoch) {
            // J⁻¹ V J⁻ᵀ = J⁻¹ (J⁻¹ V)ᵀ, because V is symmetric.
            *noise = Mat::identity(half.nrows(), half.nrows());
            transform(noise, half, |_, x, _| {
                stepper.covary(Shock::Noise, x);
                stepper.ahead.solve(x);
            });
            transform(half, noise, |_, x, _| stepper.ahead.solve(x));
        }
        // P ← F P Fᵀ + J⁻¹ V J⁻ᵀ, with F = J⁻¹R and F P Fᵀ = F (F P)ᵀ.
        let advance = |_, x: &mut Panel, scratch: &mut Panel| stepper.advance(x, scratch);
        transform(covariance, half, advance);
        transform(half, covariance, advance);
        *covariance += &*noise;
    }

    fn update(&self, rows: Range<usize>, covariance: &mut Mat<f64>) -> Result<(Update, f64)> {
        let probe = |k: usize| self.system.rows().probe(rows.start + k);
        // P Aᵀ, where A is the projector to these rows.
        let mut gain = Mat::from_fn(covariance.nrows(), rows.len(), |i, k| {
            probe(k).read(|j| covariance[(i, j)])
        });
        // L Lᵀ = A P Aᵀ + D, where D holds the rows' error variances.
        let mut factor = Mat::from_fn(rows.len(), rows.len(), |k, l| {
            probe(k).read(|i| gain[(i, l)])
        });
        rows.clone()
            .enumerate()
            .for_each(|(k, row)| factor[(k, k)] += self.system.weights.variance(row));
        let log_det = dense::cholesky(factor.as_mut())?;
        // U = P Aᵀ L⁻ᵀ.
        dense::solve_lower(factor.as_ref(), gain.as_mut().transpose_mut());
        let update = Update { rows, factor, gain };
        // P ← P − U Uᵀ = P − P Aᵀ (A P Aᵀ + D)⁻¹ A P.
        update.add_to(-1.0, covariance);
        Ok((update, log_det))
    }

    /// Carries N back through an update, and returns the derivative in the
    /// rows' error variance.
    fn pull_back_update(&self, update: &Update, adjoint: &mut Mat<f64>) -> f64 {
        let probes = || {
            update
                .rows
                .clone()
                .map(|row| self.system.rows().probe(row))
                .enumerate()
        };
        // Γ = U L⁻¹ = P Aᵀ (L Lᵀ)⁻¹, the Kalman gain.
        let mut gain = update.gain.clone();
        dense::solve_upper(update.factor.as_ref(), gain.as_mut().transpose_mut());
        // Y = (L Lᵀ)⁻¹ + Γᵀ N Γ = ∂ log det C / ∂D.
        let mut half = dense::product(adjoint.as_ref(), gain.as_ref());
        let mut inner = dense::invert(update.factor.as_ref());
        dense::add_product(inner.as_mut(), 1.0, gain.transpose(), half.as_ref());
        // Z = N Γ − ½ Aᵀ Y.
        for l in 0..half.ncols() {
            probes().for_each(|(k, probe)| {
                probe
                    .terms()
                    .for_each(|(i, weight)| half[(i, l)] -= 0.5 * weight * inner[(k, l)])
            });
        }
        // N ← N − Z A − Aᵀ Zᵀ = (I − Γ A)ᵀ N (I − Γ A) + Aᵀ (L Lᵀ)⁻¹ A.
        // The first form needs no product of two n × n matrices.
        for (k, probe) in probes() {
            for (i, weight) in probe.terms() {
                adjoint
                    .col_as_slice_mut(i)
                    .iter_mut()
                    .zip(half.col_as_slice(k))
                    .for_each(|(to, from)| *to -= weight * from);
            }
        }
        for j in 0..adjoint.ncols() {
            probes().for_each(|(k, probe)| {
                probe
                    .terms()
                    .for_each(|(i, weight)| adjoint[(i, j)] -= weight * half[(j, k)])
            });
        }
        // ∂ log det C / ∂σ₀² = tr Y from these rows, as ∂D/∂σ₀² = I.
        inner.diagonal().column_vector().sum()
    }

    /// Visits the states from the last down to `first`, each with its filtered
    /// covariance.
    fn retrace(&self, first: usize, mut visit: impl FnMut(usize, &mut Mat<f64>)) {
        let mut stretch = Vec::<Mat<f64>>::new();
        let mut half = self.square();
        for (k, checkpoint) in self
            .checkpoints
            .iter()
            .enumerate()
            .skip(first / self.stride)
            .rev()
        {
            let states = k * self.stride..((k + 1) * self.stride).min(self.updates.len());
            stretch.resize_with(states.len().max(stretch.len()), || self.square());
            stretch[0].copy_from(checkpoint);
            for (offset, state) in states.clone().enumerate().skip(1) {
                let (before, here) = stretch.split_at_mut(offset);
                here[0].copy_from(&before[offset - 1]);
                // P ← F P Fᵀ + J⁻¹ V J⁻ᵀ − Σ U Uᵀ, with the stored gains U.
                self.predict(state, &mut here[0], &mut half);
                self.updates[state]
                    .iter()
                    .for_each(|update| update.add_to(-1.0, &mut here[0]));
            }
            states
                .zip(&mut stretch)
                .rev()
                .filter(|visited| visited.0 >= first)
                .for_each(|(state, covariance)| visit(state, covariance));
        }
    }

    /// to ← Rᵀ J⁻ᵀ fromᵀ, for the transition into a state. With a covariance P,
    /// also adds `weight` J⁻ᵀ fromᵀ P to the gradient.
    fn retreat(
        &self,
        state: usize,
        from: &Mat<f64>,
        to: &mut Mat<f64>,
        gradient: Option<(f64, &Mat<f64>, &mut Sparse)>,
    ) {
        let wanted = gradient
            .as_ref()
            .map(|(weight, covariance, sum)| (*weight, *covariance, &sum.pattern));
        let parts = transform(from, to, |columns, x, between| {
            self.system.sweeps().entering(state).retreat(x, between);
            wanted.map(|(weight, covariance, pattern)| {
                let mut part = Sparse::zeros(pattern);
                part.add_outer(
                    weight,
                    between,
                    &Panel::from_columns(covariance.get(columns, ..).transpose()),
                );
                part
            })
        });
        if let Some((_, _, sum)) = gradient {
            parts.iter().flatten().for_each(|part| sum.add(1.0, part));
        }
    }

    /// The gradient of tr(`adjoint` Σ) for a shock's covariance Σ.
    fn through_shock(stepper: &Stepper, shock: Shock, adjoint: &Mat<f64>) -> Chain {
        let zeros = || stepper.chain.zeros_like();
        let part = |mut gradient: Chain, columns: Range<usize>| {
            // tr(N Σ) = ∑_j (N e_j)ᵀ Σ e_j, for the symmetric adjoint N.
            let a = Panel::from_columns(adjoint.get(columns.clone(), ..).transpose());
            let mut b = Panel::identity(adjoint.nrows(), columns);
            stepper.covary_with_gradient(shock, &a, &mut b, &mut Vec::new(), &mut gradient);
            gradient
        };
        Panel::split(adjoint.nrows())
            .into_par_iter()
            .fold(zeros, part)
            .reduce(zeros, Chain::plus)
    }

    /// C⁻¹ x in place, for one panel's worth of columns.
    fn solve_panel(&self, mut x: MatMut<'_, f64>) {
        let System {
            steppers, timeline, ..
        } = &self.system;
        let rows = self.system.rows();
        let lanes = x.ncols();
        let [mut mean, mut adjoint, mut scratch] =
            [(); 3].map(|()| Panel::zeros(self.system.size(), lanes));
        // Forwards, the filter turns x into standardised innovations e.
        // The mean is μ = 0 at the start of a run, and then μ ← F μ.
        for (updates, &State { shock, epoch, .. }) in self.updates.iter().zip(&timeline.states) {
            match shock {
                Shock::Start => mean.clear(),
                Shock::Noise => steppers[epoch].advance(&mut mean, &mut scratch),
            }
            for update in updates {
                // e = L⁻¹ (x − A μ).
                for row in update.rows.clone() {
                    (0..lanes).for_each(|lane| {
                        x[(row, lane)] -= rows.probe(row).read(|i| mean.row(i)[lane])
                    });
                }
                let mut innovations = x.rb_mut().get_mut(update.rows.clone(), ..);
                dense::solve_lower(update.factor.as_ref(), innovations.rb_mut());
                // μ ← μ + U e.
                dense::add_product(
                    mean.view_mut(lanes),
                    1.0,
                    update.gain.as_ref(),
                    innovations.rb(),
                );
            }
        }
        // Backwards, the transpose of that map turns e into α = C⁻¹x.
        for (updates, &State { shock, epoch, .. }) in
            self.updates.iter().zip(&timeline.states).rev()
        {
            for update in updates.iter().rev() {
                // α = L⁻ᵀ (e − Uᵀ λ), where λ is the adjoint of μ.
                let mut weights = x.rb_mut().get_mut(update.rows.clone(), ..);
                dense::add_product(
                    weights.rb_mut(),
                    -1.0,
                    update.gain.transpose(),
                    adjoint.view(lanes),
                );
                dense::solve_upper(update.factor.as_ref(), weights);
                // λ ← λ + Aᵀ α.
                rows.spread(update.rows.clone(), x.rb(), adjoint.view_mut(lanes));
            }
            // λ ← Fᵀ λ, within a run.
            match shock {
                Shock::Start => adjoint.clear(),
                Shock::Noise => steppers[epoch].retreat(&mut adjoint, &mut scratch),
            }
        }
    }

    /// aᵀ(P − P N P)a for the targets of one state.
    fn smoothed(
        &self,
        targets: Range<usize>,
        covariance: &Mat<f64>,
        adjoint: Option<&Mat<f64>>,
    ) -> Vec<f64> {
        let probe = |k: usize| self.system.targets().probe(k);
        let Some(adjoint) = adjoint else {
            // N = 0 when no later rows inform the state, which leaves aᵀPa.
            return targets
                .map(|k| probe(k).variance(|i, j| covariance[(i, j)]))
                .collect();
        };
        let mut nodes: Vec<usize> = targets
            .clone()
            .flat_map(|k| probe(k).terms().map(|term| term.0))
            .collect();
        nodes.sort_unstable();
        nodes.dedup();
        let columns = Mat::from_fn(covariance.nrows(), nodes.len(), |i, k| {
            covariance[(i, nodes[k])]
        });
        // (P − P N P)_ij = P_ij − p_iᵀ N p_j, for the columns p of P. Only
        // pairs of nodes that some target reads are needed.
        let weighted = dense::product(adjoint.as_ref(), columns.as_ref());
        let mut reduced = Sparse::<f64>::zeros(&self.system.dynamics.graph);
        reduced = reduced.map(|i, j, _| match nodes.binary_search(&j) {
            Ok(k) if nodes.binary_search(&i).is_ok() => {
                covariance[(i, j)] - dot(covariance.col_as_slice(i), weighted.col_as_slice(k))
            }
            _ => 0.0,
        });
        targets
            .map(|k| probe(k).variance(|i, j| reduced.get(i, j)))
            .collect()
    }
}

impl Update {
    fn add_to(&self, weight: f64, covariance: &mut Mat<f64>) {
        dense::add_product(
            covariance.as_mut(),
            weight,
            self.gain.as_ref(),
            self.gain.transpose(),
        );
    }
}

/// to ← T fromᵀ, a panel at a time, where `act(columns, x, scratch)` applies T
/// to x.
fn transform<U: Send>(
    from: &Mat<f64>,
    to: &mut Mat<f64>,
    act: impl Fn(Range<usize>, &mut Panel, &mut Panel) -> U + Sync,
) -> Vec<U> {
    let panels = to
        .par_col_chunks_mut(Panel::LANES)
        .enumerate()
        .map(|(k, out)| {
            let columns = k * Panel::LANES..k * Panel::LANES + out.ncols();
            let mut x = Panel::from_columns(from.get(columns.clone(), ..).transpose());
            let mut scratch = x.zeros_like();
            let result = act(columns, &mut x, &mut scratch);
            x.store(out);
            result
        });
    panels.collect()
}

impl Kalman {
    /// Returns log det C, which is the sum of those of the innovations'
    /// covariances.
    fn factorise(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<f64> {
        self.system.set(at, weights)?;
        let n = self.system.size();
        let mut covariance = Mat::identity(n, n);
        let mut half = self.square();
        dense::reshape(&mut self.start, n, n);
        // P₁ = Q₁⁻¹, by applying it to the columns of I.
        transform(&covariance, &mut self.start, |_, x, _| {
            self.system.steppers[0].covary(Shock::Start, x)
        });
        self.noise = Mutex::new((None, Mat::new()));

        let states = self.system.timeline.states.len();
        let retraced = !at.tangents.is_empty() || self.system.series.targets.count() > 0;
        self.checkpoints.resize_with(
            if retraced {
                states.div_ceil(self.stride)
            } else {
                0
            },
            || Mat::zeros(n, n),
        );
        self.updates.clear();
        let mut log_det = 0.0;
        for state in 0..states {
            self.predict(state, &mut covariance, &mut half);
            let rows = self
                .system
                .rows()
                .span(self.system.timeline.states[state].step);
            let mut updates = Vec::new();
            for first in rows.clone().step_by(BATCH) {
                let (update, part) =
                    self.update(first..rows.end.min(first + BATCH), &mut covariance)?;
                updates.push(update);
                // log det C = Σ log det(L Lᵀ), over all the updates.
                log_det += part;
            }
            self.updates.push(updates);
            if retraced && state % self.stride == 0 {
                self.checkpoints[state / self.stride].copy_from(&covariance);
            }
        }
        Ok(log_det)
    }

    fn solve(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let mut solution = x.to_owned();
        solution
            .par_col_chunks_mut(Panel::LANES)
            .for_each(|columns| self.solve_panel(columns));
        solution
    }
}

impl Workspace for Kalman {}

impl Marginal for Kalman {
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        Ok((self.factorise(at, weights)?, self.solve(x)))
    }

    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let System {
            steppers, timeline, ..
        } = &self.system;
        let Gradient {
            epochs: mut gradients,
            mut noise,
        } = self.system.zeros();
        let [mut adjoint, mut half, mut spare] = [(); 3].map(|()| self.square());
        let mut sums = [(); 2].map(|()| self.square());
        self.retrace(0, |state, covariance| {
            let State { shock, epoch, .. } = timeline.states[state];
            if timeline.continues(state) {
                // With N the next state's adjoint and P this one's filtered
                // covariance, `half` holds Fᵀ N. Then
                // ∂ log det C / ∂R gains 2 J⁻ᵀ N F P, and N ← Fᵀ N F.
                let behind = &mut gradients[timeline.states[state + 1].epoch].behind;
                self.retreat(
                    state + 1,
                    &half,
                    &mut adjoint,
                    Some((2.0, covariance, behind)),
                );
            } else {
                adjoint.fill(0.0);
            }
            for update in self.updates[state].iter().rev() {
                noise += self.pull_back_update(update, &mut adjoint);
                // P ← P + U Uᵀ, back to the predicted covariance.
                update.add_to(1.0, covariance);
            }
            // A shock's covariance is added to P, so its adjoint is the sum of
            // N over the states that it enters.
            sums[shock as usize] += &adjoint;
            if shock == Shock::Noise {
                // P = J⁻¹ (R P′ Rᵀ + V) J⁻ᵀ, with P′ the state before's.
                // So ∂ log det C / ∂J gains −2 J⁻ᵀ N P.
                self.retreat(
                    state,
                    &adjoint,
                    &mut half,
                    Some((-2.0, covariance, &mut gradients[epoch].ahead)),
                );
            }
            if state == 0 || timeline.states[state - 1].epoch != epoch {
                let stepper = &steppers[epoch];
                // ∂ log det C / ∂V = J⁻ᵀ (Σ N) J⁻¹, over the epoch.
                transform(&sums[1], &mut spare, |_, x, _| {
                    stepper.ahead.solve_transposed(x)
                });
                transform(&spare, &mut sums[1], |_, x, _| {
                    stepper.ahead.solve_transposed(x)
                });
                gradients[epoch].add(1.0, &Self::through_shock(stepper, Shock::Noise, &sums[1]));
                sums[1].fill(0.0);
            }
        });
        // ∂ log det C / ∂P₁ = Σ N, over the starts of the runs.
        gradients[0].add(
            1.0,
            &Self::through_shock(&steppers[0], Shock::Start, &sums[0]),
        );

        // −2 ∂ℓ = ∂ log det C − tr(αᵀ ∂C α), where α = C⁻¹R.
        let mut gradient = Gradient {
            epochs: gradients,
            noise,
        };
        gradient.add(
            -1.0,
            &self
                .system
                .quadratic_gradient(self.solve(residuals).as_ref()),
        );
        self.system.slopes(-0.5, &gradient)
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

impl Posterior for Kalman {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.factorise(&Linearised::constant(at.clone()), weights)
            .map(drop)
    }

    /// Cov(targets, rows) C⁻¹ x.
    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(self.system.sweeps().covariance_product(
            self.system.rows(),
            self.solve(x).as_ref(),
            self.system.targets(),
        ))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        let timeline = &self.system.timeline;
        let targets = self.system.targets();
        let mut variances = vec![0.0; targets.schedule.count()];
        let first = timeline
            .states
            .iter()
            .position(|state| !targets.span(state.step).is_empty())
            .unwrap_or(0);
        // N is zero until the backward pass meets an observation of the run.
        let [mut adjoint, mut half] = [(); 2].map(|()| self.square());
        let mut informed = false;
        self.retrace(first, |state, covariance| {
            informed &= timeline.continues(state);
            if informed {
                // N ← Fᵀ N F = Fᵀ (Fᵀ N)ᵀ.
                self.retreat(state + 1, &adjoint, &mut half, None);
                self.retreat(state + 1, &half, &mut adjoint, None);
            }
            let span = targets.span(timeline.states[state].step);
            if !span.is_empty() {
                variances[span.clone()].copy_from_slice(&self.smoothed(
                    span,
                    covariance,
                    informed.then_some(&adjoint),
                ));
            }
            for update in self.updates[state].iter().rev().filter(|_| state > first) {
                if !std::mem::replace(&mut informed, true) {
                    adjoint.fill(0.0);
                }
                self.pull_back_update(update, &mut adjoint);
            }
        });
        Ok(variances)
    }
}
