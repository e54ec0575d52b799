//! The correction of gaps in the stations' records.
//!
//! Each step, given the p before it, is Gaussian with a scale of its own:
//!
//! ```text
//! e_t = Ψᵀ x_t ~ N(0, s_t I),    x_t = (y_(t−p), …, y_t),
//! ```
//!
//! where Ψ whitens the last step under the covariance C of x. So the missing readings have a
//! block-tridiagonal precision, and one solve fills every gap from both sides. C is a blend of the
//! model's and the record's own, which EM finds (Shumway and Stoffer, 1982), and s follows the size
//! of the errors around each step.

use std::ops::Range;

use faer::prelude::*;
use rayon::prelude::*;

use super::{Correction, Network};
use crate::data::Panel;
use crate::error::Result;
use crate::linalg::{BlockTridiagonal, dense, moments};

/// The steps in a window. A fourth takes under 1% off the errors.
pub const SPAN: usize = 3;
/// Long runs are solved in pieces of this many steps, with this many more on each side.
const PIECE: usize = 384;
pub const MARGIN: usize = 64;
/// The shares of the record's own covariance to choose among.
const SHARES: [f64; 6] = [0.0, 0.25, 0.5, 0.75, 0.9, 0.97];
/// It must gain this much log-density for each reading, which is 1% of the RMSE.
const NOTICEABLE: f64 = 0.01;
/// The record's halves alternate in stretches of this many steps, so that each has every season.
const STRETCH: usize = 48;
/// A scale comes from the steps within this many of its own.
const REACH: usize = 2;
/// No scale is below this, or a calm would outweigh all the weather.
const LEAST_SCALE: f64 = 0.1;
/// The scales and the gaps are found by turns, this many times.
const ROUNDS: usize = 2;

pub struct Smoother {
    width: usize,
    /// Ψ, and Ψ Ψᵀ.
    filter: Mat<f64>,
    precision: Mat<f64>,
}

/// Some consecutive steps with their gaps at their means.
struct Filled {
    values: Vec<f64>,
    /// The cells that are gaps, and their covariance within each window.
    gaps: Vec<usize>,
    covariance: BlockTridiagonal,
    /// s, for the window that ends at each step.
    scales: Vec<f64>,
}

impl Filled {
    /// Visits each window that holds two gaps, with their places in it and their covariance.
    fn each_covariance(&self, width: usize, mut visit: impl FnMut(usize, [usize; 2], f64)) {
        self.covariance.for_each(|i, j, covariance| {
            let cells = [self.gaps[i], self.gaps[j]];
            for end in windows_with(cells, width, self.scales.len()) {
                visit(
                    end,
                    cells.map(|cell| cell - (end + 1 - SPAN) * width),
                    covariance,
                );
            }
        });
    }

    /// A column for each window.
    fn windows(&self, width: usize) -> MatRef<'_, f64> {
        let count = self.scales.len() + 1 - SPAN;
        MatRef::from_column_major_slice_with_stride(&self.values, SPAN * width, count, width)
    }
}

/// The last steps of the windows that hold a later and an earlier cell.
fn windows_with([later, earlier]: [usize; 2], width: usize, steps: usize) -> Range<usize> {
    (later / width).max(SPAN - 1)..steps.min(earlier / width + SPAN)
}

impl Smoother {
    fn new(covariance: Mat<f64>) -> Result<Self> {
        let width = covariance.nrows() / SPAN;
        let filter = dense::last_filter(dense::root(covariance)?.as_ref(), width);
        Ok(Self {
            precision: dense::product(filter.as_ref(), filter.transpose()),
            filter,
            width,
        })
    }

    /// Q x̂ = −Q y at the gaps, for Q = Σ_t Ψ Ψᵀ / s_t.
    fn fill(&self, readings: &[f64], scales: Vec<f64>) -> Result<Filled> {
        let (width, steps) = (self.width, scales.len());
        let gaps = Vec::from_iter((0..readings.len()).filter(|&cell| readings[cell].is_nan()));
        let block = |k: usize| gaps[k] / (width * (SPAN - 1));
        let mut starts =
            Vec::from_iter((0..gaps.len()).filter(|&k| k == 0 || block(k) != block(k - 1)));
        starts.push(gaps.len());
        let mut factor = BlockTridiagonal::from_fn(starts, |i, j| {
            let term = |end: usize| {
                let first = (end + 1 - SPAN) * width;
                self.precision[(gaps[i] - first, gaps[j] - first)] / scales[end]
            };
            // The first steps end no window, and are held by a vague prior.
            let prior = f64::from(i == j && gaps[i] < (SPAN - 1) * width);
            windows_with([gaps[i], gaps[j]], width, steps)
                .map(term)
                .sum::<f64>()
                + prior
        });
        factor.factorise()?;
        let values = readings
            .iter()
            .map(|own| if own.is_nan() { 0.0 } else { *own })
            .collect();
        let mut filled = Filled {
            values,
            covariance: factor.selected_inverse(),
            gaps,
            scales,
        };
        let pulls = dense::product(self.precision.as_ref(), filled.windows(width));
        let mut means = Mat::from_fn(filled.gaps.len(), 1, |k, _| {
            let cell = filled.gaps[k];
            let pull = |end: usize| {
                pulls[(cell - (end + 1 - SPAN) * width, end + 1 - SPAN)] / filled.scales[end]
            };
            -windows_with([cell; 2], width, steps).map(pull).sum::<f64>()
        });
        factor.solve(means.as_mut());
        for (&cell, &mean) in filled.gaps.iter().zip(means.col_as_slice(0)) {
            filled.values[cell] = mean;
        }
        Ok(filled)
    }

    /// The mean of E e² around each step, with as much of its variation as chance does not explain.
    fn scales(&self, filled: &Filled) -> Vec<f64> {
        let errors = dense::product(self.filter.transpose(), filled.windows(self.width));
        let mut squares = Vec::from_iter(errors.col_iter().map(|own| own.squared_norm_l2()));
        filled.each_covariance(self.width, |end, [i, j], covariance| {
            squares[end + 1 - SPAN] +=
                if i == j { 1.0 } else { 2.0 } * self.precision[(i, j)] * covariance;
        });
        let around = |end: usize| {
            let window = (end + 1).saturating_sub(SPAN);
            let near =
                &squares[window.saturating_sub(REACH)..squares.len().min(window + REACH + 1)];
            near.iter().sum::<f64>() / (near.len() * self.width) as f64
        };
        let means = Vec::from_iter((0..filled.scales.len()).map(around));
        let (usual, sd) = moments(means.iter().copied());
        let by_chance = 2.0 * usual * usual / (self.width * (2 * REACH + 1)) as f64;
        let share = (1.0 - by_chance / (sd * sd)).max(0.0);
        means
            .iter()
            .map(|own| (usual + share * (own - usual)).max(LEAST_SCALE))
            .collect()
    }

    /// The gaps of some consecutive steps, under the scales that those show.
    fn smoothed(&self, readings: &[f64]) -> Result<Filled> {
        let first = self.fill(readings, vec![1.0; readings.len() / self.width])?;
        (1..ROUNDS).try_fold(first, |last, _| self.fill(readings, self.scales(&last)))
    }

    /// Σ E x xᵀ / s over each half of a panel's windows, with their number.
    fn moments(&self, panel: &Panel) -> Result<[(Mat<f64>, f64); 2]> {
        let size = SPAN * self.width;
        let of_piece = |steps: Range<usize>| {
            let filled = self.smoothed(panel.during(steps))?;
            let half = |end: usize| end / STRETCH % 2;
            let mut halves = [0, 1].map(|own| {
                let ends =
                    Vec::from_iter((SPAN - 1..filled.scales.len()).filter(|&end| half(end) == own));
                let all = filled.windows(self.width);
                let scaled = Mat::from_fn(size, ends.len(), |i, k| {
                    all[(i, ends[k] + 1 - SPAN)] / filled.scales[ends[k]].sqrt()
                });
                (
                    dense::product(scaled.as_ref(), scaled.transpose()),
                    ends.len() as f64,
                )
            });
            filled.each_covariance(self.width, |end, cell, covariance| {
                halves[half(end)].0[(cell[0], cell[1])] += covariance / filled.scales[end];
            });
            halves
                .iter_mut()
                .for_each(|own| dense::mirror(own.0.as_mut()));
            Ok(halves)
        };
        let pieces = Vec::from_iter(pieces(panel).filter(|steps| steps.len() >= SPAN));
        let mut total = [(); 2].map(|()| (Mat::zeros(size, size), 0.0));
        for some in pieces.chunks(8) {
            for own in some
                .par_iter()
                .cloned()
                .map(of_piece)
                .collect::<Result<Vec<_>>>()?
            {
                for (total, (sum, count)) in total.iter_mut().zip(own) {
                    *total = (&total.0 + sum, total.1 + count);
                }
            }
        }
        Ok(total)
    }

    /// The log-density of a reading, in windows with this second moment, less a constant.
    fn log_density(&self, moment: &Mat<f64>) -> f64 {
        let last = (SPAN - 1) * self.width;
        let log_det: f64 = (0..self.width)
            .map(|k| self.filter[(last + k, k)].ln())
            .sum();
        (log_det - 0.5 * dense::inner(self.precision.as_ref(), moment.as_ref())) / self.width as f64
    }

    /// The mean and the variance of each of some cells of a panel, if it is a gap. The cells are in order.
    pub fn at(&self, panel: &Panel, cells: &[usize]) -> Result<Vec<Option<[f64; 2]>>> {
        let of_piece = |own: Range<usize>| {
            let [first, end] = [own.start, own.end]
                .map(|step| cells.partition_point(|&cell| cell < step * self.width));
            let run = panel.run_of(own.start);
            let steps =
                own.start.saturating_sub(MARGIN).max(run.start)..run.end.min(own.end + MARGIN);
            if first == end || steps.len() < SPAN {
                return Ok(vec![None; end - first]);
            }
            let filled = self.smoothed(panel.during(steps.clone()))?;
            let variances = filled.covariance.diagonal();
            let found = |cell: &usize| {
                let cell = cell - steps.start * self.width;
                let k = filled.gaps.binary_search(&cell).ok()?;
                Some([filled.values[cell], variances[k]])
            };
            Ok(cells[first..end].iter().map(found).collect())
        };
        let found: Vec<Vec<_>> = Vec::from_iter(pieces(panel))
            .into_par_iter()
            .map(of_piece)
            .collect::<Result<_>>()?;
        Ok(found.concat())
    }
}

fn pieces(panel: &Panel) -> impl Iterator<Item = Range<usize>> {
    let of_run = |&Range { start, end }: &Range<usize>| {
        (start..end)
            .step_by(PIECE)
            .map(move |first| first..end.min(first + PIECE))
    };
    panel.runs.iter().flat_map(of_run)
}

impl Correction {
    /// `None` unless the record's own covariance foresees each half of it clearly better than the
    /// model's does. The network has the lags of a window.
    pub fn smoother(&self, network: &Network) -> Result<Option<Smoother>> {
        if self.history.steps() < (2 * STRETCH).max(SPAN * self.history.width) {
            return Ok(None);
        }
        let model = &network.covariance;
        let blended = |own: &Mat<f64>, share: f64| {
            Smoother::new(Scale(share) * own + Scale(1.0 - share) * model)
        };
        let mean = |[(a, m), (b, n)]: &[(Mat<f64>, f64); 2]| Scale((m + n).recip()) * (a + b);
        let sums = Smoother::new(model.clone())?.moments(&self.history)?;
        if sums.iter().any(|own| own.1 == 0.0) {
            return Ok(None);
        }
        let halves = sums
            .each_ref()
            .map(|(sum, count)| Scale(count.recip()) * sum);
        let score = |&share: &f64| {
            let of_half =
                |k: usize| Result::Ok(blended(&halves[1 - k], share)?.log_density(&halves[k]));
            Ok((of_half(0)? + of_half(1)?) / 2.0)
        };
        let scores: Vec<f64> = SHARES.par_iter().map(score).collect::<Result<_>>()?;
        let best =
            (0..SHARES.len()).fold(0, |best, k| if scores[k] > scores[best] { k } else { best });
        if scores[best] < scores[0] + NOTICEABLE {
            return Ok(None);
        }
        let again = blended(&mean(&sums), SHARES[best])?.moments(&self.history)?;
        blended(&mean(&again), SHARES[best]).map(Some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{gaussian, stream};

    #[test]
    fn gaps_are_filled_as_by_the_dense_precision() {
        let mut random = stream(0, 0);
        let (width, steps) = (4, 15);
        let root = Mat::from_fn(SPAN * width, 30, |_, _| gaussian(&mut random));
        let smoother = Smoother::new(&root * root.transpose()).unwrap();
        let scales = Vec::from_iter((0..steps).map(|_| gaussian(&mut random).exp()));
        // One step is wholly missing, and several have no gap.
        let is_gap = |cell: usize| cell / width == 12 || (9..24).contains(&cell) && cell % 3 != 1;
        let readings = Vec::from_iter((0..width * steps).map(|cell| {
            if is_gap(cell) {
                f64::NAN
            } else {
                gaussian(&mut random)
            }
        }));
        let filled = smoother.fill(&readings, scales.clone()).unwrap();

        let mut whole = Mat::<f64>::zeros(width * steps, width * steps);
        for (end, scale) in scales.iter().enumerate().skip(SPAN - 1) {
            let cells = (end + 1 - SPAN) * width..(end + 1) * width;
            let mut window = whole.get_mut(cells.clone(), cells);
            window += Scale(scale.recip()) * &smoother.precision;
        }
        let of_gaps = dense::rows(whole.as_ref(), &filled.gaps);
        // At the mean, the density is flat along every gap.
        assert!((&of_gaps * dense::column(&filled.values)).norm_max() < 1e-10);
        let covariance =
            dense::inverse(dense::rows(of_gaps.transpose(), &filled.gaps).as_ref()).unwrap();
        filled
            .covariance
            .for_each(|i, j, own| assert!((own - covariance[(i, j)]).abs() < 1e-8));
    }
}
