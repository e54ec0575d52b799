//! Each station's own mean, cycles and spread: first by least squares, and then
//! as much of those as the model's own weather cannot explain.

use std::f64::consts::TAU;

use faer::prelude::*;

use super::companions;
use super::maps::{self, Fitted};
use crate::auto::cycles::{self, Average, Cycle};
use crate::data::Panel;
use crate::error::Result;
use crate::infer::Problem;
use crate::latent::Kernel;
use crate::linalg::{dense, moments, quantile};
use crate::mesh::Point;
use crate::model::{Climate, Harmonic, Map, Sample};
use crate::text::{counted, short};

/// The sweeps between the stations' coefficients and the network's average. One
/// would do for a table with no gaps.
const SWEEPS: usize = 8;
/// A station's harmonics are drawn towards the network's, as if it had read
/// those at this share of the steps that it missed.
const BORROWED: f64 = 0.02;
/// No step's variance counts as less than this share of the mean variance.
const LEAST_VARIANCE: f64 = 0.02;
/// No station's spread counts as further than this factor from the median.
const WIDEST_SPREAD: f64 = 4.0;

/// The least-squares fit of y_it = a_t + Σ_k b_ik f_k(t), to what the trend
/// leaves.
pub struct Estimates {
    /// The climate with nothing but the variables' units.
    blank: Climate,
    stations: Vec<u32>,
    points: Vec<Point>,
    /// The f_k. The first is the constant.
    harmonics: Vec<Harmonic>,
    /// b, with a row for each station.
    coefficients: Mat<f64>,
    /// The variance of each, over what it would be with no gaps.
    inflations: Mat<f64>,
    /// The readings less Σ_k b_ik f_k(t).
    anomalies: Panel,
    /// a, with no part along the f_k.
    pub average: Average,
    /// The cycles of the variance, and the terms of log σ(t).
    cycles: Vec<Cycle>,
    scale: Vec<(Harmonic, f64)>,
}

fn design(harmonics: &[Harmonic], times: &[f64]) -> Mat<f64> {
    Mat::from_fn(times.len(), harmonics.len(), |t, k| {
        harmonics[k].at(times[t])
    })
}

fn with_constant(cycles: &[Cycle]) -> Vec<Harmonic> {
    [vec![Harmonic::Constant], Cycle::harmonics(cycles)].concat()
}

/// The least-squares coefficients of a series, over the steps that have a
/// value.
fn projection(waves: &Mat<f64>, values: &[f64]) -> Result<Mat<f64>> {
    let steps: Vec<usize> = (0..values.len()).filter(|&t| !values[t].is_nan()).collect();
    let known = |all| dense::rows(all, &steps);
    dense::least_squares(
        known(waves.as_ref()).as_ref(),
        known(dense::column(values)).as_ref(),
    )
}

/// The mean of `value(station, step, reading)` at each step of a panel.
fn by_step(panel: &Panel, value: impl Fn(usize, usize, f64) -> f64) -> Vec<f64> {
    let mean = |t: usize| {
        let cells = panel
            .at(t)
            .map(|(station, reading)| value(station, t, reading));
        let (sum, count) = cells.fold((0.0, 0.0), |(sum, count), x| (sum + x, count + 1.0));
        sum / count
    };
    (0..panel.steps()).map(mean).collect()
}

impl Estimates {
    /// With these cycles at each station.
    pub fn new(sample: &Sample, cycles: &[Cycle]) -> Result<Self> {
        let record = &sample.record;
        let stations = record.observed_stations();
        let runs = sample.runs();
        let columns = sample.trend.columns(record, sample.response());
        let residual = columns.col_as_slice(columns.ncols() - 1);
        let blank = Climate::of_units(sample);
        let residual = Vec::from_iter(
            residual
                .iter()
                .zip(blank.scales(record))
                .map(|(own, unit)| own / unit),
        );
        let mut panel = Panel::new(record, &residual, &stations, &runs);
        let times: Vec<f64> = runs
            .iter()
            .flat_map(|run| run.steps.clone())
            .map(|step| record.clock.elapsed(step))
            .collect();
        let harmonics = with_constant(cycles);
        let waves = design(&harmonics, &times);
        let count = harmonics.len();
        let inverses = Self::inverse_grams(&panel, &waves)?;
        let mut coefficients = Mat::<f64>::zeros(panel.width, count);
        let mut common = Vec::new();
        for _ in 0..SWEEPS {
            // a_t is the mean of y_it − Σ_k b_ik f_k(t), and b_i regresses y_it
            // − a_t on the f_k.
            let own = dense::product(coefficients.as_ref(), waves.transpose());
            common = by_step(&panel, |station, t, reading| reading - own[(station, t)]);
            let mut left = own;
            left.fill(0.0);
            for t in 0..panel.steps() {
                panel
                    .at(t)
                    .for_each(|(station, reading)| left[(station, t)] = reading - common[t]);
            }
            let sums = dense::product(left.as_ref(), waves.as_ref());
            for (station, inverse) in inverses.iter().enumerate() {
                coefficients
                    .row_mut(station)
                    .copy_from(sums.row(station) * inverse);
            }
        }
        let shared = projection(&waves, &common)?;
        coefficients
            .row_iter_mut()
            .for_each(|mut own| own += shared.col(0).transpose());
        let fitted = dense::product(waves.as_ref(), shared.as_ref());
        common
            .iter_mut()
            .zip(fitted.col_as_slice(0))
            .for_each(|(a, fitted)| *a -= fitted);
        let own = dense::product(coefficients.as_ref(), waves.transpose());
        for (t, readings) in panel.values.chunks_mut(stations.len()).enumerate() {
            readings
                .iter_mut()
                .zip(own.col_as_slice(t))
                .for_each(|(reading, own)| *reading -= own);
        }
        let points = blank.sheets(record);
        Ok(Self {
            blank,
            points: stations
                .iter()
                .map(|&station| points[station as usize])
                .collect(),
            inflations: Mat::from_fn(panel.width, count, |i, k| {
                (inverses[i][(k, k)] * waves.col(k).squared_norm_l2()).max(1.0)
            }),
            average: Average {
                values: common,
                times,
                runs: panel.runs.clone(),
            },
            anomalies: panel,
            stations,
            harmonics,
            coefficients,
            cycles: Vec::new(),
            scale: Vec::new(),
        })
    }

    /// (Σ_t f fᵀ)⁻¹ over each station's own steps.
    fn inverse_grams(panel: &Panel, waves: &Mat<f64>) -> Result<Vec<Mat<f64>>> {
        let count = waves.ncols();
        let seen = Mat::from_fn(panel.width, panel.steps(), |i, t| {
            f64::from(!panel.values[t * panel.width + i].is_nan())
        });
        let pairs = Mat::from_fn(panel.steps(), count * count, |t, k| {
            waves[(t, k % count)] * waves[(t, k / count)]
        });
        let grams = dense::product(seen.as_ref(), pairs.as_ref());
        let inverse = |station: usize| {
            let mut gram = Mat::from_fn(count, count, |k, l| grams[(station, l * count + k)]);
            let missed = panel.steps() as f64 - gram[(0, 0)];
            (1..count).for_each(|k| gram[(k, k)] += BORROWED * missed / 2.0);
            gram[(0, 0)] = gram[(0, 0)].max(1.0);
            Ok(dense::invert(dense::root(gram)?.as_ref()))
        };
        (0..panel.width).map(inverse).collect()
    }

    /// The same with any cycles of the variance.
    pub fn of_climate(sample: &Sample, of_mean: &[Cycle]) -> Result<Self> {
        const ITERATIONS: usize = 10;
        let mut estimates = Self::new(sample, of_mean)?;
        let Average { times, runs, .. } = &estimates.average;
        let squares = by_step(&estimates.anomalies, |_, _, anomaly| anomaly * anomaly);
        let overall = moments(squares.iter().copied().filter(|x| !x.is_nan()))
            .0
            .max(f64::MIN_POSITIVE);
        let variances: Vec<f64> = squares
            .iter()
            .map(|square| square / overall + LEAST_VARIANCE)
            .collect();
        let logarithms = Average {
            values: variances.iter().map(|variance| variance.ln()).collect(),
            times: times.clone(),
            runs: runs.clone(),
        };
        let cycles = cycles::in_variance(&logarithms, &sample.record.clock, of_mean)?;
        if cycles.is_empty() {
            return Ok(estimates);
        }
        // A gamma regression of v_t with the mean exp η_t: each step regresses
        // v/exp η − 1 on the harmonics.
        let harmonics = with_constant(&cycles);
        let waves = design(&harmonics, times);
        let mut sizes = projection(&waves, &logarithms.values)?;
        for _ in 0..ITERATIONS {
            let fitted = &waves * &sizes;
            let excess = variances
                .iter()
                .zip(fitted.col_as_slice(0))
                .map(|(v, eta)| v / eta.exp() - 1.0);
            let change = projection(&waves, &Vec::from_iter(excess))?;
            sizes += Scale(change.norm_l1().max(1.0).recip()) * change;
        }
        // log σ = η/2.
        estimates.scale = harmonics
            .into_iter()
            .zip(sizes.col(0).iter().map(|size| size / 2.0))
            .collect();
        estimates.cycles = cycles;
        Ok(estimates)
    }

    /// The climate in which each station keeps its own estimates.
    pub fn raw(&self) -> Climate {
        let map = |k: usize| Map {
            values: self.coefficients.col_as_slice(k).to_vec(),
            ..Map::default()
        };
        Climate {
            stations: self.stations.clone(),
            points: self.points.clone(),
            means: self
                .harmonics
                .iter()
                .enumerate()
                .map(|(k, &harmonic)| (harmonic, map(k)))
                .collect(),
            spread: None,
            cycle: self.scale.clone(),
            freedom: self.scale.len().saturating_sub(1) as f64,
            ..self.blank.clone()
        }
    }

    /// σ at each step.
    fn scales(&self) -> Vec<f64> {
        let at = |&time: &f64| {
            self.scale
                .iter()
                .map(|(harmonic, size)| size * harmonic.at(time))
                .sum::<f64>()
                .exp()
        };
        self.average.times.iter().map(at).collect()
    }

    /// Each station's log spread, and the covariance of the errors in those if
    /// all were alike and had this covariance at one step.
    fn spreads(&self, covariance: MatRef<'_, f64>) -> (Mat<f64>, Mat<f64>) {
        let panel = &self.anomalies;
        // The count, and the sums of z², z⁴ and z_t z_(t−1).
        let mut sums = vec![[0.0; 4]; panel.width];
        for (t, scale) in self.scales().into_iter().enumerate() {
            let before = panel.during(t.saturating_sub(1)..t);
            for (station, anomaly) in panel.at(t) {
                let square = (anomaly / scale).powi(2);
                let last = before
                    .get(station)
                    .filter(|last| !last.is_nan())
                    .unwrap_or(&anomaly);
                let terms = [
                    1.0,
                    square,
                    square * square,
                    anomaly * last / (scale * scale),
                ];
                sums[station]
                    .iter_mut()
                    .zip(terms)
                    .for_each(|(sum, term)| *sum += term);
            }
        }
        let median = |of: &dyn Fn(&[f64; 4]) -> f64| {
            quantile(
                sums.iter()
                    .map(of)
                    .map(|x| if x.is_nan() { 0.0 } else { x })
                    .collect(),
                0.5,
            )
        };
        let variance = median(&|sum| sum[1] / sum[0]).max(f64::MIN_POSITIVE);
        let kurtosis = median(&|sum| sum[2] * sum[0] / (sum[1] * sum[1])).max(3.0);
        let persistence = median(&|sum| sum[3] / sum[1]).clamp(0.0, 0.995).powi(2);
        let widest = WIDEST_SPREAD.ln();
        let spreads = Mat::from_fn(panel.width, 1, |i, _| {
            (0.5 * (sums[i][1] / sums[i][0].max(1.0) / variance).ln()).clamp(-widest, widest)
        });
        // Cov(log s_i, log s_j) = (κ − 1) R_ij² Σ_h ρ_h² / (4T), for the
        // kurtosis κ, the stations' correlation R and the autocorrelation ρ_h.
        let factor = (kurtosis - 1.0) * (1.0 + persistence) / (1.0 - persistence) / 4.0;
        let errors = Mat::from_fn(panel.width, panel.width, |i, j| match i == j {
            true => factor / sums[i][0].max(1.0),
            false => {
                factor * (covariance[(i, j)] / covariance[(i, i)]).powi(2) / panel.steps() as f64
            }
        });
        (spreads, errors)
    }

    /// The covariance of the errors in the stations' coefficients of f_k.
    /// `filter` is Ψᵀ, which maps a window to the innovations of its last step.
    fn errors(&self, filter: &Mat<f64>, step: f64, k: usize, spreads: &[f64]) -> Result<Mat<f64>> {
        let n = self.stations.len();
        // A wave at the frequency ω has the precision (Σ_t f²) Re Ψ(ω)ᴴ Ψ(ω),
        // where Ψ(ω) = Σ_h Ψ_h exp(iωh).
        let angle = TAU * self.harmonics[k].frequency() * step;
        let mut response = Mat::<f64>::zeros(n, 2 * n);
        for lag in 0..filter.nrows() / n {
            let (sine, cosine) = (angle * lag as f64).sin_cos();
            for (part, weight) in [cosine, sine].into_iter().enumerate() {
                let mut half = response.subcols_mut(part * n, n);
                half += Scale(weight) * filter.subrows(lag * n, n);
            }
        }
        let squares = self.anomalies.steps() as f64 * if k == 0 { 1.0 } else { 0.5 };
        let precision = dense::product(response.as_ref(), response.transpose());
        let mut errors = Scale(squares.recip()) * dense::invert(dense::root(precision)?.as_ref());
        // Gaps add to the part of a station's error that the network does not
        // share.
        let shared = errors.sum() / (n * n) as f64;
        for i in 0..n {
            errors[(i, i)] += (self.inflations[(i, k)] - 1.0) * (errors[(i, i)] - shared).abs();
        }
        Ok(Mat::from_fn(n, n, |i, j| {
            errors[(i, j)] * (spreads[i] + spreads[j]).exp()
        }))
    }

    /// The climate that keeps only what stands out from the errors of these
    /// estimates, under a model of the anomalies. `choices` hears of it.
    pub(super) fn shrunk(
        &self,
        problem: &Problem,
        kernel: &Kernel,
        lags: usize,
        allows_field: bool,
        choices: &mut Vec<String>,
    ) -> Result<Climate> {
        let n = self.stations.len();
        let site = |&station: &u32| problem.sample.record.site(station as usize, Some(station));
        let sites = Vec::from_iter(self.stations.iter().map(site));
        let mut factor = kernel.window(&sites, lags + 1);
        let fit = |estimates: MatRef<'_, f64>, errors: &Mat<f64>| {
            maps::fit(
                &self.points,
                problem.extent,
                estimates,
                errors,
                allows_field,
            )
        };
        let mut climate = Climate {
            means: Vec::new(),
            ..self.raw()
        };
        let (spreads, errors) = self.spreads(factor.get(..n, ..n));
        if let Some(Fitted {
            mut maps,
            freedom,
            gain,
            ..
        }) = fit(spreads.as_ref(), &errors)?
        {
            let map = maps.swap_remove(0);
            choices.push(format!(
                "A spread for each station, since they differ by about {:.0}%. The \
                     log-likelihood of their estimates gains {gain:.0}.",
                100.0 * moments(map.values.iter().copied()).1
            ));
            climate.spread = Some(map);
            climate.freedom += freedom;
        }
        let spreads = climate
            .spread
            .as_ref()
            .map_or(vec![0.0; n], |map| map.values.clone());
        dense::cholesky(factor.as_mut())?;
        let filter = dense::last_filter(factor.as_ref(), n);
        let step = problem.sample.record.clock.step();
        // The cosine and the sine of one harmonic share their covariance.
        for terms in
            std::iter::once(0..1).chain((1..self.harmonics.len()).step_by(2).map(|k| k..k + 2))
        {
            let errors = self.errors(&filter, step, terms.start, &spreads)?;
            let fitted = fit(self.coefficients.get(.., terms.clone()), &errors)?;
            if terms.start == 0 {
                choices.push(describe_levels(
                    fitted.as_ref(),
                    problem.sample.record.frame.unit(),
                ));
            }
            if let Some(Fitted {
                mut maps,
                freedom,
                sds,
                ..
            }) = fitted
            {
                for map in &mut maps {
                    map.companions =
                        companions::of_map(map, &sds, &climate, &problem.sample.record);
                }
                climate
                    .means
                    .extend(self.harmonics[terms].iter().copied().zip(maps));
                climate.freedom += freedom;
            }
        }
        let own = climate
            .means
            .iter()
            .filter(|mean| matches!(mean.0, Harmonic::Cosine(_)))
            .count();
        if own > 0 {
            choices.push(format!(
                "Each station has its own size and phase of {}, since they \
                 differ by more than chance.",
                counted(own, "harmonic")
            ));
        }
        if !self.cycles.is_empty() {
            let names: Vec<&str> = self
                .cycles
                .iter()
                .map(|cycle| cycle.name.as_str())
                .collect();
            let scales = self.scales();
            choices.push(format!(
                "A {} in the variance: the standard deviation changes by a factor of {:.1}.",
                names.join(" and a "),
                quantile(scales.clone(), 1.0) / quantile(scales, 0.0)
            ));
        }
        Ok(climate)
    }
}

fn describe_levels(fitted: Option<&Fitted>, unit: &str) -> String {
    let Some(Fitted { maps, gain, .. }) = fitted else {
        return "One mean for all the stations: theirs differ by no more than the fields explain."
            .into();
    };
    let Map {
        sd, range, nugget, ..
    } = maps[0];
    let parts = match sd > 0.0 {
        true => format!(
            "a static field with an sd of {} and a range of {} {unit}, and {} of its own",
            short(sd),
            short(range),
            short(nugget)
        ),
        false => format!("they scatter by {}, with no static field", short(nugget)),
    };
    format!(
        "A mean for each station: {parts}. The log-likelihood of their estimates gains {gain:.0}."
    )
}
