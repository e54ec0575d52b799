//! Forecasts from every origin in one pass: the window's filter, with a small
//! Kalman filter over whichever recent cells are not known exactly.

use faer::prelude::*;
use rayon::prelude::*;

use super::Window;
use super::filter::Whitening;
use super::layout::Layout;
use crate::error::Result;
use crate::linalg::dense;
use crate::solver::Forecasts;

/// One step as a regression on the steps before it: y = Φ past + error.
pub struct Regression {
    coefficients: Mat<f64>,
    covariance: Mat<f64>,
}

impl Regression {
    fn new(layout: &Layout, filter: &Whitening, steps: usize) -> Self {
        let m = layout.stations;
        let past = (steps - 1) * layout.stations;
        // L_tt, the step's diagonal block of L.
        let root = Mat::from_fn(m, m, |i, j| {
            if i >= j {
                filter.factor[(past + i, past + j)]
            } else {
                0.0
            }
        });
        // Ψ = [Ψ_past, L_tt⁻¹] gives white innovations. So Φ = −L_tt Ψ_past,
        // and the error has the covariance L_tt L_ttᵀ.
        let coefficients = -dense::product(
            root.as_ref(),
            filter.shorter(layout, steps).subrows(0, past).transpose(),
        );
        Self {
            coefficients,
            covariance: dense::product(root.as_ref(), root.transpose()),
        }
    }
}

/// The regression for each step of the head. The last serves every later step.
pub struct Regressions(Vec<Regression>);

impl Regressions {
    pub fn new(layout: &Layout, filter: &Whitening) -> Self {
        Self(
            (1..=layout.span)
                .into_par_iter()
                .map(|steps| Regression::new(layout, filter, steps))
                .collect(),
        )
    }

    pub fn after(&self, elapsed: usize) -> &Regression {
        &self.0[elapsed.min(self.0.len() - 1)]
    }
}

/// What is known about a run so far, beyond the means that stand in the table.
#[derive(Clone)]
pub struct Belief {
    /// The uncertain cells, and their covariance.
    cells: Vec<usize>,
    covariance: Mat<f64>,
}

impl Belief {
    pub fn empty() -> Self {
        Self {
            cells: Vec::new(),
            covariance: Mat::new(),
        }
    }

    fn keep(&mut self, keep: impl Fn(usize) -> bool) {
        let kept: Vec<usize> = (0..self.cells.len())
            .filter(|&k| keep(self.cells[k]))
            .collect();
        self.covariance = Mat::from_fn(kept.len(), kept.len(), |i, j| {
            self.covariance[(kept[i], kept[j])]
        });
        self.cells.retain(|&cell| keep(cell));
    }

    /// Predicts the step whose cells start at `first`, and adds them all as
    /// uncertain.
    pub fn advance(&mut self, regression: &Regression, first: usize, table: &mut Mat<f64>) {
        let (m, past) = regression.coefficients.shape();
        self.keep(|cell| cell + past >= first);
        let (before, now) = table
            .as_mut()
            .subrows_mut(first - past, past + m)
            .split_at_row_mut(past);
        // E[y] = Φ E[past].
        dense::multiply(now, regression.coefficients.as_ref(), before.rb());
        let old = self.cells.len();
        let loadings = Mat::from_fn(m, old, |i, k| {
            regression.coefficients[(i, self.cells[k] + past - first)]
        });
        // With P the uncertain cells' covariance and Φ cut to their columns:
        // Cov(y, past) = Φ P and Cov(y) = Φ P Φᵀ + Cov(error).
        let cross = dense::product(loadings.as_ref(), self.covariance.as_ref());
        let own = dense::product(cross.as_ref(), loadings.transpose()) + &regression.covariance;
        self.covariance = faer::concat![[self.covariance, cross.transpose()], [cross, own]];
        self.cells.extend(first..first + m);
    }

    fn place(&self, cell: usize) -> usize {
        self.cells.partition_point(|&other| other < cell)
    }

    /// The covariance of readings of these cells, each with its extra error
    /// variance.
    pub fn covariance_of(&self, seen: &[(usize, f64)]) -> Mat<f64> {
        let places: Vec<usize> = seen.iter().map(|&(cell, _)| self.place(cell)).collect();
        Mat::from_fn(seen.len(), seen.len(), |i, j| {
            self.covariance[(places[i], places[j])] + if i == j { seen[i].1 } else { 0.0 }
        })
    }

    /// Conditions on the values of these cells, each with its extra error
    /// variance.
    pub fn observe(
        &mut self,
        seen: &[(usize, f64)],
        values: MatRef<'_, f64>,
        table: &mut Mat<f64>,
    ) -> Result<()> {
        let places: Vec<usize> = seen.iter().map(|&(cell, _)| self.place(cell)).collect();
        let mut gain = dense::rows(self.covariance.as_ref(), &places);
        let mut factor = self.covariance_of(seen);
        let mut innovations = Mat::from_fn(seen.len(), values.ncols(), |i, j| {
            values[(i, j)] - table[(seen[i].0, j)]
        });
        // L Lᵀ = P_oo + D on the cells o that are seen, and Uᵀ = L⁻¹ P_o·.
        dense::cholesky(factor.as_mut())?;
        dense::solve_lower(factor.as_ref(), gain.as_mut());
        dense::solve_lower(factor.as_ref(), innovations.as_mut());
        // P ← P − U Uᵀ.
        dense::add_product(
            self.covariance.as_mut(),
            -1.0,
            gain.transpose(),
            gain.as_ref(),
        );
        // μ ← μ + U L⁻¹ (y − μ_o).
        let shifts = dense::product(gain.transpose(), innovations.as_ref());
        for j in 0..table.ncols() {
            self.cells
                .iter()
                .enumerate()
                .for_each(|(k, &cell)| table[(cell, j)] += shifts[(k, j)]);
        }
        // A cell that is read with no extra error is now known exactly.
        self.keep(|cell| !seen.contains(&(cell, 0.0)));
        Ok(())
    }
}

pub fn forecasts(
    Window {
        series,
        layout,
        filter,
        noise,
        ..
    }: &Window,
    x: MatRef<'_, f64>,
    is_origin: &dyn Fn(usize) -> bool,
    horizons: &[usize],
) -> Result<Vec<Forecasts>> {
    let regressions = Regressions::new(layout, filter);
    let furthest = horizons.iter().copied().max().unwrap_or(0);
    let mut table = Mat::zeros(layout.cells(), x.ncols());
    let mut found = Vec::from_iter(horizons.iter().map(|_| Forecasts::default()));
    for (run, padded) in series.runs.iter().zip(&layout.runs) {
        let advance = |belief: &mut Belief, step: usize, table: &mut Mat<f64>| {
            let elapsed = step - run.start;
            belief.advance(
                regressions.after(elapsed),
                (padded.start + elapsed) * layout.stations,
                table,
            );
        };
        let mut belief = Belief::empty();
        for origin in run.clone() {
            advance(&mut belief, origin, &mut table);
            let seen: Vec<_> = series
                .rows
                .at(origin)
                .map(|row| (layout.rows[row], layout.own(row)))
                .collect();
            belief.observe(&seen, x.get(series.rows.at(origin), ..), &mut table)?;
            if !is_origin(origin) {
                continue;
            }
            let mut ahead = belief.clone();
            for step in origin + 1..run.end.min(origin + furthest + 1) {
                advance(&mut ahead, step, &mut table);
                let Some(horizon) = horizons
                    .iter()
                    .position(|&horizon| horizon == step - origin)
                else {
                    continue;
                };
                let Forecasts {
                    rows,
                    means,
                    variances,
                } = &mut found[horizon];
                for row in series.rows.at(step) {
                    let cell = layout.rows[row];
                    let place = ahead.place(layout.rows[row]);
                    rows.push(row);
                    means.extend(table.row(cell).iter().copied());
                    // Var(sum) = Var(cell) − σ₀².
                    variances
                        .push(ahead.covariance[(place, place)] - noise[cell % layout.stations]);
                }
            }
        }
    }
    Ok(found)
}
