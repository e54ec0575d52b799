//! Kriging from the readings in a window of a few steps. It is exact given
//! those readings.
//!
//! The weights w = Λc on a complete window serve every window. Gaps are first
//! filled with their means, and what is unknown of them adds to the variance.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use crate::data::{Schedule, Series, Site, Slots, UNREAD};
use crate::error::Result;
use crate::latent::{Kernel, Sum};
use crate::likelihood::Weights;
use crate::linalg::{Linearised, dense};
use crate::parameter::Parameters;
use crate::solver::stations::layout::Layout;
use crate::solver::totals::{self, Total, Totals};
use crate::solver::{Filter, Forecasts, Posterior, Workspace};

/// Weights are held for this many sites at a time.
const SITES: usize = 1024;
/// A window that reaches both ways from its target has about this many cells,
/// or else three steps.
const CELLS: usize = 800;

pub struct WindowKriging {
    sum: Sum,
    series: Arc<Series>,
    /// The site of each slot.
    sites: Vec<Site>,
    layout: Layout,
    lags: usize,
    /// The parameters, with the variance of the noise.
    state: Option<(Linearised<Parameters>, Linearised<Vec<f64>>)>,
}

/// The entries of one step of a schedule, to be kriged from a window of steps.
struct Request {
    step: usize,
    window: Range<usize>,
}

impl Request {
    /// Its step, counted from the first of its window.
    fn offset(&self) -> isize {
        match self.window.is_empty() {
            true => 0,
            false => self.step as isize - self.window.start as isize,
        }
    }
}

impl WindowKriging {
    pub fn new(
        sum: Sum,
        series: Arc<Series>,
        slots: &Slots,
        lags: usize,
        weights: &Weights,
    ) -> Self {
        Self {
            sites: slots
                .sites
                .iter()
                .map(|&site| series.sites[site as usize])
                .collect(),
            // A span of one pads no run, so the table's steps are the series'.
            layout: Layout::new(&series, slots, 1, weights.levelled().own),
            sum,
            series,
            lags,
            state: None,
        }
    }

    fn has_rows(&self, step: &usize) -> bool {
        self.series
            .rows
            .at(*step)
            .any(|row| self.series.variance(row) < UNREAD)
    }

    /// The last steps up to `origin` in a run, ending at one with readings.
    fn past(&self, run: &Range<usize>, origin: usize) -> Range<usize> {
        let end = (run.start..=origin)
            .rfind(|step| self.has_rows(step))
            .map_or(run.start, |last| last + 1);
        end.saturating_sub(self.lags).max(run.start)..end
    }

    /// The window for a target: around the nearest step with readings, or the
    /// last steps if it lies after them all.
    fn around(&self, run: &Range<usize>, step: usize) -> Range<usize> {
        let past = self.past(run, step);
        let Some(next) = (step..run.end).find(|step| self.has_rows(step)) else {
            return past;
        };
        let is_past_nearer = !past.is_empty() && step + 1 - past.end <= next - step;
        let centre = if is_past_nearer { past.end - 1 } else { next };
        let reach = (CELLS / self.sites.len() / 2).clamp(1, self.lags);
        centre.saturating_sub(reach).max(run.start)..run.end.min(centre + reach + 1)
    }

    fn requests(&self) -> Vec<Request> {
        let of_run = |run: &Range<usize>| -> Vec<Request> {
            let steps = run
                .clone()
                .filter(|&step| !self.series.targets.at(step).is_empty());
            steps
                .map(|step| Request {
                    step,
                    window: self.around(run, step),
                })
                .collect()
        };
        self.series.runs.iter().flat_map(of_run).collect()
    }

    /// The means given each column, and the variances, at every entry of the
    /// schedule. Those that no request covers are zero.
    fn krige(
        &self,
        schedule: &Schedule,
        requests: &[Request],
        x: MatRef<'_, f64>,
    ) -> Result<(Mat<f64>, Vec<f64>)> {
        let (at, noise) = self.state.as_ref().expect("kriging follows conditioning");
        let table = self.layout.scatter(x);
        let mut means = Mat::zeros(schedule.count(), x.ncols());
        let mut variances = vec![0.0; schedule.count()];
        // Requests share their weights if they have the same length of window,
        // and the same step within it.
        let mut groups: BTreeMap<usize, BTreeMap<isize, Vec<&Request>>> = BTreeMap::new();
        let mut lags = 1;
        for request @ Request { window, .. } in requests {
            let offset = request.offset();
            lags = lags.max(window.len() + offset.unsigned_abs() + 1);
            groups
                .entry(window.len())
                .or_default()
                .entry(offset)
                .or_default()
                .push(request);
        }
        let kernel = self.sum.kernel(at, lags)?.with_noise(noise);
        for (length, offsets) in groups {
            let precision = self.precision(&kernel, length)?;
            for (offset, requests) in offsets {
                let listed = requests
                    .iter()
                    .flat_map(|request| &schedule.sites[schedule.at(request.step)]);
                let mut numbers: Vec<u32> = listed.copied().collect();
                numbers.sort_unstable();
                numbers.dedup();
                for numbers in numbers.chunks(SITES) {
                    let weights = self.weights(&kernel, &precision, numbers, offset);
                    let of_request =
                        |request: &&Request| self.apply(&weights, schedule, request, &table);
                    let found: Vec<_> =
                        requests.par_iter().map(of_request).collect::<Result<_>>()?;
                    for (entry, own, variance) in found.into_iter().flatten() {
                        own.iter()
                            .enumerate()
                            .for_each(|(column, &mean)| means[(entry, column)] = mean);
                        variances[entry] = variance;
                    }
                }
            }
        }
        Ok((means, variances))
    }

    /// Λ, for a window of this many steps.
    fn precision(&self, kernel: &Kernel, length: usize) -> Result<Mat<f64>> {
        match length {
            0 => Ok(Mat::new()),
            _ => dense::inverse(kernel.window(&self.sites, length).as_ref()),
        }
    }

    fn weights<'a>(
        &self,
        kernel: &Kernel,
        precision: &'a Mat<f64>,
        numbers: &'a [u32],
        offset: isize,
    ) -> SiteWeights<'a> {
        let targets: Vec<Site> = numbers
            .iter()
            .map(|&site| self.series.sites[site as usize])
            .collect();
        let length = precision.nrows() / self.sites.len().max(1);
        let cross = kernel.cross(&self.sites, length, &targets, offset);
        // w = Λc, which leaves the variance C(0) − cᵀw.
        let weights = dense::product(precision.as_ref(), cross.as_ref());
        let left = |(k, &site): (usize, &Site)| {
            kernel.between(&(0, site), &(0, site))
                - dense::dot(cross.col_as_slice(k), weights.col_as_slice(k))
        };
        SiteWeights {
            variances: targets.iter().enumerate().map(left).collect(),
            numbers,
            precision,
            weights,
        }
    }

    /// The entry, the means and the variance of each of a request's entries
    /// that has weights.
    fn apply(
        &self,
        SiteWeights {
            numbers,
            precision,
            weights,
            variances,
        }: &SiteWeights,
        schedule: &Schedule,
        Request { step, window }: &Request,
        table: &Mat<f64>,
    ) -> Result<Vec<(usize, Vec<f64>, f64)>> {
        let (entries, chosen): (Vec<usize>, Vec<usize>) = schedule
            .at(*step)
            .filter_map(|entry| Some((entry, numbers.binary_search(&schedule.sites[entry]).ok()?)))
            .unzip();
        if entries.is_empty() {
            return Ok(Vec::new());
        }
        let gaps = self.layout.gaps(window.clone());
        let filling = gaps.filling(precision)?;
        let mut filled = table
            .subrows(window.start * self.sites.len(), weights.nrows())
            .to_owned();
        for column in 0..filled.ncols() {
            filling.fill(filled.col_as_slice_mut(column));
        }
        let unknown = filling.variances(weights, &chosen);
        let kriged = |((entry, site), unknown): ((usize, usize), f64)| {
            let mean = |column| dense::dot(weights.col_as_slice(site), filled.col_as_slice(column));
            (
                entry,
                (0..filled.ncols()).map(mean).collect(),
                variances[site] + unknown,
            )
        };
        Ok(entries
            .into_iter()
            .zip(chosen)
            .zip(unknown)
            .map(kriged)
            .collect())
    }
}

/// Kriging at some sites from a complete window.
struct SiteWeights<'a> {
    /// The sites, in order.
    numbers: &'a [u32],
    /// Λ.
    precision: &'a Mat<f64>,
    /// A column for each site.
    weights: Mat<f64>,
    variances: Vec<f64>,
}

impl Workspace for WindowKriging {}

impl Posterior for WindowKriging {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.state = Some((Linearised::constant(at.clone()), weights.levelled().shared));
        Ok(())
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(self.krige(&self.series.targets, &self.requests(), x)?.0)
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        let nothing = Mat::zeros(self.series.rows.count(), 0);
        Ok(self
            .krige(&self.series.targets, &self.requests(), nothing.as_ref())?
            .1)
    }
}

impl Totals for WindowKriging {
    fn variances_of(&self, totals: &[Total]) -> Result<Vec<f64>> {
        let (at, noise) = self.state.as_ref().expect("kriging follows conditioning");
        let series = &self.series;
        let targets = Vec::from_iter(series.targets.entries());
        let by_site = |total: &Total| {
            total
                .iter()
                .map(|&(k, weight)| (targets[k].1, weight))
                .collect()
        };
        let (supports, numbers) = totals::supports(totals.iter().map(by_site));
        // Totals share their weights if they have one support, and one place in a window of one length.
        let mut groups: BTreeMap<usize, BTreeMap<_, Vec<_>>> = BTreeMap::new();
        let mut lags = 1;
        for (k, total) in totals.iter().enumerate() {
            let step = targets[total[0].0].0;
            let request = Request {
                step,
                window: self.around(series.run_of(step), step),
            };
            let (length, offset) = (request.window.len(), request.offset());
            lags = lags.max(length + offset.unsigned_abs() + 1);
            let alike = groups
                .entry(length)
                .or_default()
                .entry((offset, numbers[k].0));
            alike.or_default().push((k, request.window));
        }
        let kernel = self.sum.kernel(at, lags)?.with_noise(noise);
        let between =
            |&a: &usize, &b: &usize| kernel.between(&(0, series.sites[a]), &(0, series.sites[b]));
        let priors = Vec::from_iter(supports.iter().map(|own| totals::quadratic(own, between)));
        let mut variances = vec![0.0; totals.len()];
        for (length, alike) in groups {
            let precision = self.precision(&kernel, length)?;
            for ((offset, support), members) in alike {
                let mut cross = Mat::zeros(precision.nrows(), 1);
                for part in supports[support].chunks(SITES) {
                    let (sites, weights): (Vec<Site>, Vec<f64>) = part
                        .iter()
                        .map(|&(site, weight)| (series.sites[site], weight))
                        .unzip();
                    cross +=
                        kernel.cross(&self.sites, length, &sites, offset) * dense::column(&weights);
                }
                let weights = dense::product(precision.as_ref(), cross.as_ref());
                let complete = priors[support] - dense::inner(cross.as_ref(), weights.as_ref());
                for (k, window) in members {
                    let gaps = self.layout.gaps(window);
                    let unknown = gaps.filling(&precision)?.variances(&weights, &[0])[0];
                    variances[k] = numbers[k].1.powi(2) * (complete + unknown);
                }
            }
        }
        Ok(variances)
    }
}

impl Filter for WindowKriging {
    fn forecasts(
        &self,
        x: MatRef<'_, f64>,
        is_origin: &dyn Fn(usize) -> bool,
        horizons: &[usize],
    ) -> Result<Vec<Forecasts>> {
        let schedule = &self.series.rows;
        let at_horizon = |&horizon: &usize| {
            let mut requests = Vec::new();
            for run in &self.series.runs {
                let origins = (run.start..run.end.saturating_sub(horizon))
                    .filter(|&origin| is_origin(origin));
                requests.extend(origins.map(|origin| Request {
                    step: origin + horizon,
                    window: self.past(run, origin),
                }));
            }
            let (means, variances) = self.krige(schedule, &requests, x)?;
            let rows: Vec<usize> = requests
                .iter()
                .flat_map(|request| schedule.at(request.step))
                .collect();
            Ok(Forecasts {
                means: rows
                    .iter()
                    .flat_map(|&row| means.row(row).iter().copied())
                    .collect(),
                variances: rows.iter().map(|&row| variances[row]).collect(),
                rows,
            })
        };
        horizons.iter().map(at_horizon).collect()
    }
}
