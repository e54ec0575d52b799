//! What is known at each origin of a forecast, and the model's errors from it.

use faer::prelude::*;
use rayon::prelude::*;

use crate::data::{Panel, Site};
use crate::error::Result;
use crate::latent::Kernel;
use crate::linalg::{Gaps, dense};

/// The most steps in a running mean.
pub const LONGEST_MEAN: usize = 128;

/// A model's covariance at a fixed network.
pub struct Network {
    pub kernel: Kernel,
    pub sites: Vec<Site>,
    pub lags: usize,
    /// That of the last `lags` steps, and its inverse Λ.
    pub(super) covariance: Mat<f64>,
    precision: Mat<f64>,
}

impl Network {
    /// The kernel must reach from the first of the lags to the longest horizon.
    pub fn new(kernel: Kernel, sites: Vec<Site>, lags: usize) -> Result<Self> {
        let covariance = kernel.window(&sites, lags);
        Ok(Self {
            precision: dense::inverse(covariance.as_ref())?,
            kernel,
            sites,
            lags,
            covariance,
        })
    }

    /// The correlations of the stations' errors at a horizon, from C(0) − cᵀΛc.
    pub fn error_correlations(&self, horizon: usize) -> Mat<f64> {
        let step = (self.lags - 1 + horizon) as isize;
        let cross = self.kernel.cross(&self.sites, self.lags, &self.sites, step);
        let count = self.sites.len();
        let left =
            self.covariance.get(..count, ..count) - cross.transpose() * (&self.precision * &cross);
        Mat::from_fn(count, count, |i, j| {
            left[(i, j)] / (left[(i, i)] * left[(j, j)]).sqrt()
        })
    }

    /// The weights G = Λc of each station's forecast on a complete past, and
    /// the variance C(0) − cᵀG of its reading about that.
    pub(super) fn forecast(&self, horizon: usize) -> (Mat<f64>, Vec<f64>) {
        let step = (self.lags - 1 + horizon) as isize;
        let cross = self.kernel.cross(&self.sites, self.lags, &self.sites, step);
        let weights = dense::product(self.precision.as_ref(), cross.as_ref());
        let left = |k: usize| {
            self.covariance[(k, k)] - dense::dot(cross.col_as_slice(k), weights.col_as_slice(k))
        };
        let variances = (0..self.sites.len()).map(left).collect();
        (weights, variances)
    }
}

/// Each matrix has a column for each origin.
pub struct Predictors {
    pub origins: Vec<usize>,
    pub stations: usize,
    /// The stations of each variable.
    pub networks: Vec<Vec<usize>>,
    /// The last few steps, with the gaps at their means under the model.
    pub windows: Mat<f64>,
    /// Each station's running mean, for each span.
    pub means: Vec<Mat<f64>>,
}

/// A row for each station and a column for each origin.
pub struct Errors {
    /// Zero where there is no reading to forecast.
    pub values: Mat<f64>,
    /// One where there is, and otherwise zero.
    pub seen: Mat<f64>,
}

impl Errors {
    /// The errors that are left after a correction.
    pub fn less(&self, shifts: &Mat<f64>) -> Mat<f64> {
        faer::zip!(&self.values, shifts, &self.seen)
            .map(|faer::unzip!(error, shift, seen)| error - shift * seen)
    }
}

/// The first of this many steps up to an origin, within its run.
fn since(panel: &Panel, origin: usize, span: usize) -> usize {
    (origin + 1)
        .saturating_sub(span)
        .max(panel.run_of(origin).start)
}

/// The window of each origin, as `change` leaves it.
fn by_origin(
    network: &Network,
    panel: &Panel,
    origins: &[usize],
    change: impl Fn(&mut [f64], &Gaps) -> Result<()> + Sync,
) -> Result<Mat<f64>> {
    let size = network.lags * panel.width;
    let mut windows = Mat::zeros(size, origins.len());
    windows
        .par_col_iter_mut()
        .zip(origins)
        .try_for_each(|(mut column, &origin)| {
            // The steps before the run began are missing.
            let known = panel.during(since(panel, origin, network.lags)..origin + 1);
            let mut window = [&vec![f64::NAN; size - known.len()], known].concat();
            let gaps = Gaps::of(&window);
            change(&mut window, &gaps)?;
            column.copy_from(ColRef::from_slice(&window));
            Result::Ok(())
        })?;
    Ok(windows)
}

/// The window of each origin, with its gaps at their means.
pub fn windows(network: &Network, panel: &Panel, origins: &[usize]) -> Result<Mat<f64>> {
    by_origin(network, panel, origins, |window, gaps| {
        gaps.entries.iter().for_each(|&entry| window[entry] = 0.0);
        gaps.filling(&network.precision)?.fill(window);
        Ok(())
    })
}

/// The sum and the count of each station's readings before each step.
pub struct Totals<'a> {
    panel: &'a Panel,
    cells: Vec<[f64; 2]>,
}

impl<'a> Totals<'a> {
    pub fn new(panel: &'a Panel) -> Self {
        let mut cells = vec![[0.0; 2]; panel.width];
        for (cell, value) in panel.values.iter().enumerate() {
            let [sum, count] = cells[cell];
            cells.push(if value.is_nan() {
                [sum, count]
            } else {
                [sum + value, count + 1.0]
            });
        }
        Self { panel, cells }
    }

    /// The sum and the count over this many steps up to an origin.
    pub fn before(&self, station: usize, origin: usize, span: usize) -> [f64; 2] {
        let [first, end] = [since(self.panel, origin, span), origin + 1]
            .map(|step| self.cells[step * self.panel.width + station]);
        [end[0] - first[0], end[1] - first[1]]
    }
}

impl Predictors {
    /// At every step but a run's last that has a reading, and a whole window
    /// before it.
    pub fn of_training(network: &Network, spans: &[usize], panel: &Panel) -> Result<Self> {
        let steps = panel
            .runs
            .iter()
            .flat_map(|run| run.start + network.lags - 1..run.end - 1);
        let origins = steps.filter(|&step| panel.at(step).next().is_some());
        Self::new(network, spans, panel, origins.collect())
    }

    pub fn new(
        network: &Network,
        spans: &[usize],
        panel: &Panel,
        origins: Vec<usize>,
    ) -> Result<Self> {
        let stations = panel.width;
        let windows = windows(network, panel, &origins)?;
        let totals = Totals::new(panel);
        let running = |&span: &usize| {
            Mat::from_fn(stations, origins.len(), |station, k| {
                let [sum, count] = totals.before(station, origins[k], span);
                // A mean of few readings is drawn towards zero.
                sum / (count + span as f64 / 8.0)
            })
        };
        Ok(Self {
            means: spans.iter().map(running).collect(),
            networks: panel.networks(),
            origins,
            stations,
            windows,
        })
    }

    /// Takes each station's level at each origin from its windows and its means.
    pub fn subtract(&mut self, levels: &Mat<f64>) {
        for first in (0..self.windows.nrows()).step_by(self.stations) {
            let mut step = self.windows.subrows_mut(first, self.stations);
            step -= levels;
        }
        self.means.iter_mut().for_each(|means| *means -= levels);
    }

    /// The variance that is left in each cell of the windows.
    pub fn variances(&self, network: &Network, panel: &Panel) -> Result<Mat<f64>> {
        by_origin(network, panel, &self.origins, |window, gaps| {
            let covariance = gaps.filling(&network.precision)?.covariance();
            window.fill(0.0);
            gaps.entries
                .iter()
                .enumerate()
                .for_each(|(k, &entry)| window[entry] = covariance[(k, k)]);
            Ok(())
        })
    }

    /// The model's forecasts, from its weights.
    pub fn forecasts(&self, weights: &Mat<f64>) -> Mat<f64> {
        dense::product(weights.transpose(), self.windows.as_ref())
    }

    /// The readings at a horizon, less some forecasts of them.
    pub fn errors(&self, panel: &Panel, horizon: usize, forecasts: &Mat<f64>) -> Errors {
        let mut values = Mat::zeros(self.stations, self.origins.len());
        let mut seen = values.clone();
        for (k, &origin) in self.origins.iter().enumerate() {
            if origin + horizon < panel.run_of(origin).end {
                for (station, reading) in panel.at(origin + horizon) {
                    values[(station, k)] = reading - forecasts[(station, k)];
                    seen[(station, k)] = 1.0;
                }
            }
        }
        Errors { values, seen }
    }
}
