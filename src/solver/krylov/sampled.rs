//! What the engine estimates from random numbers: the log-determinant, the
//! gradient's trace, and kriging variances.

use std::ops::Range;

use faer::prelude::*;
use rand::RngExt;

use super::blocks::{Blocks, exchange};
use super::{LANES, MatrixFree, Space};
use crate::error::Result;
use crate::latent::chain::Readout;
use crate::linalg::krylov::{Logarithm, Operator};
use crate::linalg::{Panel, dense, gaussian, stream};

/// The most simulations behind a kriging variance.
pub const MOST_DRAWS: usize = 1024;
/// The first stream of random numbers for each use. Simulation takes those from
/// zero.
const PROBE_STREAMS: u64 = 1 << 40;
const DRAW_STREAMS: u64 = 2 << 40;

impl MatrixFree {
    /// The slab's part of some columns of random signs. Each has its own
    /// stream, whatever the number of ranks.
    pub(super) fn signs(&self, columns: Range<usize>) -> Mat<f64> {
        let own = &self.system.timeline.own;
        let n = self.system.size();
        let cells = if matches!(self.space, Space::Data(_)) {
            self.settings.comm.span(self.system.slab.len())
        } else {
            n * own.start..n * own.end
        };
        let mut generators: Vec<_> = columns
            .map(|k| stream(self.settings.seed, PROBE_STREAMS + k as u64))
            .collect();
        generators
            .iter_mut()
            .for_each(|generator| generator.set_word_pos(cells.start as u128));
        Mat::from_fn(cells.len(), generators.len(), |_, j| {
            if generators[j].random() { 1.0 } else { -1.0 }
        })
    }

    /// Hutchinson's estimate of log det B, and its standard error.
    pub(super) fn sampled_log_det(&self, wanted: f64) -> (f64, f64) {
        let size = self.size();
        let operator = Operator {
            apply: &|x| self.apply(x),
            comm: self.settings.comm,
        };
        // The series' error adds up over all the eigenvalues, and must stay far
        // below the sampling error.
        let series = Logarithm::new(
            self.spectrum(),
            0.1 * wanted.max(0.01 * (size as f64 / self.probes as f64).sqrt()) / size as f64,
        );
        // log det B = tr log B = E[zᵀ log(B) z], for random signs z.
        let lot = |lot: usize| {
            series.quadratic_forms(operator, self.signs(lot * LANES + 1..(lot + 1) * LANES + 1))
        };
        let forms = self
            .settings
            .comm
            .each(0..self.probes / LANES, lot)
            .concat();
        let count = forms.len() as f64;
        let mean = forms.iter().sum::<f64>() / forms.len() as f64;
        // The mean of the p forms f, and √(Σ (f − mean)² / (p (p − 1))).
        (
            mean,
            (forms.iter().map(|form| (form - mean).powi(2)).sum::<f64>() / (count * (count - 1.0)))
                .sqrt(),
        )
    }

    /// One lot of simulated states, and the data that they would give.
    fn simulate(&self, lot: usize) -> (Mat<f64>, Mat<f64>) {
        let system = &self.system;
        let first = DRAW_STREAMS + ((self.settings.comm.rank as u64) << 20);
        let mut generators: Vec<_> = (lot * LANES..(lot + 1) * LANES)
            .map(|k| stream(self.settings.seed, first + k as u64))
            .collect();
        let states = self.stacked(LANES, |state, _, x| {
            system.sweeps().entering(state).draw(
                system.timeline.states[state].shock,
                x,
                &mut generators,
            )
        });
        // y = A x + D^½ z ~ N(0, C), for x ~ N(0, Q⁻¹) and z ~ N(0, I).
        let mut data = system.read(system.rows(), states.as_ref());
        for (j, generator) in generators.iter_mut().enumerate() {
            for (row, value) in data.col_as_slice_mut(j).iter_mut().enumerate() {
                *value += system.weights.variance(row).sqrt() * gaussian(generator);
            }
        }
        (states, data)
    }

    /// ½ αᵀ(∂C)α for the data, less its mean over simulated data, which is
    /// Hutchinson's estimate of ½ tr(C⁻¹ ∂C). With p data sets, the estimates
    /// move by 1/√p of their standard errors.
    pub(super) fn sampled_gradient(&self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let system = &self.system;
        let comm = self.settings.comm;
        let own = residuals.get(system.slab.clone(), ..);
        // The gradient of αᵀCα at a fixed α = C⁻¹y, and yᵀC⁻¹y.
        let forms = |data: MatRef<'_, f64>, alpha: Mat<f64>| {
            (
                system.quadratic_gradient(alpha.as_ref()),
                comm.sum(dense::inner(data, alpha.as_ref())),
            )
        };
        // The first lots are the residuals, and the rest are simulated.
        let given = own.ncols().div_ceil(LANES);
        let lots = given + self.draws / LANES;
        let part = |lot: usize| -> Result<_> {
            if lot < given {
                let data = own.get(.., lot * LANES..own.ncols().min((lot + 1) * LANES));
                return Ok(forms(data, self.solve_lot(data, 1.0)?));
            }
            let (_, data) = self.simulate(lot - given);
            Ok(forms(data.as_ref(), self.solve_afresh(data.as_ref(), 1e4)?))
        };
        let mut gradient = system.zeros();
        let mut simulated = system.zeros();
        let mut squares = 0.0;
        let round = rayon::current_num_threads().max(9);
        for first in (0..lots).step_by(round) {
            for (lot, part) in (first..).zip(comm.each(first..lots.min(first + round), part)) {
                let (form, square) = part?;
                if lot < given {
                    gradient.add(1.0, &form);
                } else {
                    simulated.add(1.0, &form);
                    squares += square;
                }
            }
        }
        // Each yᵀC⁻¹y has the number of rows as its mean. Dividing by their sum
        // makes the overall scale exact.
        let rows = comm.count(system.slab.len()) as f64;
        // tr(C⁻¹ ∂C) ≈ rows × Σ αᵀ(∂C)α / Σ yᵀC⁻¹y, over the simulated y.
        gradient.add(-rows / squares, &simulated);
        system.slopes(0.5, &gradient)
    }

    /// Rao-Blackwellised: the variance given the neighbouring steps is exact,
    /// and only the rest is simulated, in up to `most` lots. Also returns the largest
    /// relative error of a standard deviation.
    pub(super) fn sampled_variances(
        &self,
        targets: Readout,
        most: usize,
    ) -> Result<(Vec<f64>, f64)> {
        const WANTED: f64 = 0.02;
        let system = &self.system;

        let comm = self.settings.comm;
        let wanted = || {
            (0..system.timeline.states.len())
                .filter(|&state| !targets.span(system.timeline.states[state].step).is_empty())
        };
        let mut blocks = self
            .settings
            .target_blocks
            .then(|| Blocks::new(system, wanted()));
        // aᵀ D_k⁻¹ a, for the posterior precision's diagonal block D_k.
        let exact = match &mut blocks {
            Some(blocks) => blocks
                .factorise(system)
                .map(|_| blocks.conditional_variances(system, targets))?,
            None => vec![0.0; targets.schedule.count()],
        };
        let row_squares =
            |x: Mat<f64>| Vec::from_iter(x.row_iter().map(|row| row.squared_norm_l2()));
        let squares = |lot: usize| {
            let (states, data) = self.simulate(lot);
            // ε = x − E[x | y] has the posterior covariance.
            let errors = states - self.states(data.as_ref(), 1e4)?;
            let Some(blocks) = &blocks else {
                return Ok(row_squares(system.read(targets, errors.as_ref())));
            };
            let mut read = Mat::zeros(exact.len(), LANES);
            let halos = [0, 1].map(|side| {
                exchange(system, side, LANES, |state| {
                    Panel::from_columns(errors.get(system.cells(state), ..))
                })
            });
            for state in wanted() {
                // −E[ε_k | ε_(k−1), ε_(k+1)].
                let pulled = blocks.given_neighbours(system, state, &errors, &halos);
                targets.read_state(&system.timeline, state, pulled.view(LANES), read.as_mut());
            }
            Ok(row_squares(read))
        };

        let mut sums = vec![0.0; exact.len()];
        let mut lots = 0;
        loop {
            let more: Vec<Vec<f64>> = comm
                .each(lots..lots + 2, squares)
                .into_iter()
                .collect::<Result<_>>()?;
            more.iter().for_each(|squares| {
                sums.iter_mut()
                    .zip(squares)
                    .for_each(|(sum, square)| *sum += square)
            });
            lots += 2;
            let draws = (lots * LANES) as f64;
            // A mean of p Gaussian squares has the relative error √(2/p). If it
            // is a share s of the variance, the sd has s / √(2p).
            let share = sums
                .iter()
                .zip(&exact)
                .map(|(sum, exact)| sum / (sum + draws * exact))
                .fold(0.0, f64::max);
            let error = comm.collect(share).into_iter().fold(0.0, f64::max) / (2.0 * draws).sqrt();
            if error <= WANTED || lots >= most {
                // Var(aᵀε_k) = aᵀ D_k⁻¹ a + Var(aᵀ E[ε_k | the rest]).
                let each = sums
                    .iter()
                    .zip(&exact)
                    .map(|(sum, exact)| exact + sum / draws);
                return Ok((comm.concat(each.collect()), error));
            }
        }
    }
}
