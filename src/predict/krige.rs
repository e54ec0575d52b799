//! Universal kriging, from only as much of the record as the field remembers.

use std::sync::Arc;

use faer::prelude::*;

use super::Kriged;
use super::neighbourhood::Neighbourhood;
use crate::data::{Record, Series, Stamp, Stretch, Transform};
use crate::error::{Error, Result};
use crate::formula::Extent;
use crate::latent::Sum;
use crate::linalg::{Linearised, dense, sample_variance};
use crate::model::{Gls, Interpolation, LatentModel, Model, Sample};
use crate::parameter::Parameters;
use crate::solver::Offer;
use crate::solver::{Diagnostics, Job, Posterior, SolverOptions, Task, condition_fully, plan};

/// The longest memory that is looked for. A field that remembers longer is
/// given the whole record.
const LONGEST_MEMORY: usize = 20_000;
/// A reading has no bearing on a prediction once its influence has shrunk to
/// this fraction.
const FORGOTTEN: f64 = 1e-9;
/// The longest gap in a grid's frames that a map is kriged across.
const FRAME_GAP: usize = 6;

/// A fitted model set to predict from a sample, which may be longer or shorter
/// than the one that it was fitted to.
pub struct Kriging<'a> {
    pub model: &'a Model,
    pub latent: &'a LatentModel,
    /// The parameters in force, which a model that follows the weather changes.
    pub at: &'a Parameters,
    pub sample: &'a Sample,
    pub runs: Vec<Stretch>,
    pub memory: usize,
}

impl<'a> Kriging<'a> {
    /// `runs` are those of the sample or of a record that contains it, and
    /// `last` is the latest step to be predicted.
    pub fn new(
        model: &'a Model,
        sample: &'a Sample,
        runs: Vec<Stretch>,
        last: i64,
    ) -> Result<Self> {
        let latent = model.specification.latent()?;
        let span = runs
            .iter()
            .map(|run| (run.steps.end.max(last + 1) - run.steps.start) as usize)
            .max()
            .unwrap_or(1);
        let memory = Some(latent.dynamic.memory(
            &model.report.parameters,
            FORGOTTEN,
            span.min(LONGEST_MEMORY),
        )?)
        .filter(|&memory| memory < LONGEST_MEMORY);
        let mut memory = memory.unwrap_or(span);
        if model.solver.is_conditional() || model.solver.is_by_frames() {
            // Only the last few steps bear on a forecast, however far ahead it
            // is.
            let ahead = runs.last().map_or(0, |run| {
                (last.max(run.steps.end) - run.steps.end) as usize + 1
            });
            // On a grid, a step in a gap looks this far for a frame.
            let ahead = ahead.max(if model.solver.is_spectral() {
                FRAME_GAP
            } else {
                0
            });
            memory = memory.min(ahead) + model.solver.lags.unwrap_or(0);
        }
        Ok(Self {
            model,
            latent,
            at: model.parameters_until(last),
            sample,
            runs,
            memory,
        })
    }

    pub fn job(
        &self,
        series: &Arc<Series>,
        task: Task,
        options: &SolverOptions,
    ) -> Result<Job<'_>> {
        let weights = self
            .latent
            .weights(&Linearised::constant(self.at.clone()), series)?;
        Ok(Job::new(
            series.clone(),
            self.sum_at(self.at).clone(),
            self.at,
            weights,
            task,
            options,
        ))
    }

    /// The terms that change in time, for the fit's parameters or for a regime's.
    pub(super) fn sum_at(&self, at: &Parameters) -> &Sum {
        if *at == self.model.report.parameters {
            &self.latent.dynamic
        } else {
            &self.latent.passing
        }
    }

    /// A workspace that is conditioned on the series.
    pub fn posterior(
        &self,
        series: &Arc<Series>,
        task: Task,
        options: &SolverOptions,
        stage: &str,
    ) -> Result<Box<dyn Posterior>> {
        let job = self.job(series, task, options)?;
        let begin = |offer: &Offer| {
            self.model
                .monitor
                .advance(stage, None, Extent::Expected(offer.seconds))
        };
        let mut posterior = plan::posterior(&job, &begin)?;
        condition_fully(posterior.as_mut(), job.at, &job.weights)?;
        Ok(posterior)
    }

    /// The targets with the rows that bear on them, and X for those rows.
    pub fn neighbourhood(&self, targets: &Record) -> Result<(Arc<Series>, Mat<f64>, Vec<usize>)> {
        if let Some(knots) = &self.sample.knots {
            // Each target has a column for each knot: as kriged, as read, and
            // in their difference.
            let bytes = 40.0 * (targets.stamps.len() * knots.count()) as f64;
            self.model.solver.memory().check(
                bytes,
                "the static field at these targets",
                "ask for fewer points or steps",
            )?;
        }
        let Neighbourhood {
            series,
            rows,
            ranks,
        } = Neighbourhood::new(
            self.sample,
            &self.runs,
            Some(self.memory).filter(|_| !self.latent.needs_all_rows()),
            targets,
        )?;
        Ok((series, self.sample.of(rows).design(), ranks))
    }

    /// Under a transform, a mean depends on the variance.
    fn skips_variances(&self) -> bool {
        self.model.columns.means_only && self.sample.transform == Transform::None
    }

    /// Simple kriging of each column of X, and its variance, in the targets'
    /// own order.
    pub(super) fn simple(
        &self,
        series: &Arc<Series>,
        columns: &Mat<f64>,
        ranks: &[usize],
        stage: &str,
    ) -> Result<(Mat<f64>, Vec<f64>, Diagnostics)> {
        let means_only = self.skips_variances();
        let mut posterior = self.posterior(
            series,
            if means_only {
                Task::Means
            } else {
                Task::Kriging
            },
            &self.model.solver,
            stage,
        )?;
        self.read(posterior.as_mut(), columns, ranks)
    }

    /// The same from a workspace that is at hand.
    pub(super) fn read(
        &self,
        posterior: &mut dyn Posterior,
        columns: &Mat<f64>,
        ranks: &[usize],
    ) -> Result<(Mat<f64>, Vec<f64>, Diagnostics)> {
        let means = dense::rows(posterior.means(columns.as_ref())?.as_ref(), ranks);
        let variances = if self.skips_variances() {
            vec![0.0; ranks.len()]
        } else {
            posterior.variances()?
        };
        Ok((
            means,
            ranks.iter().map(|&rank| variances[rank]).collect(),
            posterior.diagnostics(),
        ))
    }

    /// X or, for a large grid, its residual alone. Each column costs a solve
    /// there, and the mean's coefficients are as good as known.
    pub(super) fn to_krige(&self, columns: Mat<f64>) -> Result<Mat<f64>> {
        Ok(match self.model.solver.is_by_frames() {
            true => dense::product(columns.as_ref(), self.model.normal.gls()?.contrast.as_ref()),
            false => columns,
        })
    }

    pub fn krige(&self, targets: &Record) -> Result<Kriged> {
        let plain = self.uncorrected(targets)?;
        let shifts = self.shifts_of(targets, Some(&plain))?;
        Ok(self.calibrated(plain.shifted(shifts), targets, None, self.frames().as_ref()))
    }

    pub(super) fn uncorrected(&self, targets: &Record) -> Result<Kriged> {
        let (series, columns, ranks) = self.neighbourhood(targets)?;
        let stage = format!(
            "kriging {} targets from {} observations",
            ranks.len(),
            series.count()
        );
        let (means, variances, diagnostics) =
            self.simple(&series, &self.to_krige(columns)?, &ranks, &stage)?;
        let mut kriged = self.finish(targets, means, variances)?;
        if let Some(trend) = self
            .sample
            .climate
            .as_ref()
            .and_then(|climate| climate.trend)
        {
            let step = self.sample.record.clock.step();
            let leads = targets
                .stamps
                .iter()
                .zip(self.origins(targets))
                .map(|(stamp, origin)| origin.map_or(0, |origin| stamp.step - origin));
            kriged
                .variances
                .iter_mut()
                .zip(leads)
                .for_each(|(variance, lead)| *variance += trend.variance(lead as f64 * step));
        }
        Ok(Kriged {
            diagnostics,
            ..kriged
        })
    }

    /// How a record's places read the static components, if there are any.
    pub fn interpolation(&self, targets: &Record) -> Result<Option<Interpolation>> {
        let of_knots = |knots: &crate::model::Knots| {
            knots.interpolation(&self.latent.static_terms, self.at, &targets.points())
        };
        self.sample.knots.as_ref().map(of_knots).transpose()
    }

    /// The targets' rows of X, with a response of zero, and the variance of the
    /// static components that the knots leave.
    pub fn design(&self, targets: &Record) -> Result<(Mat<f64>, Vec<f64>)> {
        let columns = self.sample.columns_of(targets, |_| 0.0);
        let Some(Interpolation {
            weights,
            remainders,
        }) = self.interpolation(targets)?
        else {
            return Ok((columns, vec![0.0; targets.stamps.len()]));
        };
        let places: Vec<usize> = targets
            .stamps
            .iter()
            .map(|stamp| stamp.site as usize)
            .collect();
        let mut left = vec![0.0; targets.places.len()];
        remainders
            .into_iter()
            .for_each(|(place, variance)| left[place] = variance);
        let (trend, response) = columns.split_at_col(self.sample.trend.count());
        let design = faer::concat![[trend, dense::rows(weights.as_ref(), &places), response]];
        Ok((
            design,
            places.into_iter().map(|place| left[place]).collect(),
        ))
    }

    /// For each target, the variance of its station's mean and its step's, if the fit gave
    /// them none.
    pub(super) fn unknown_levels(&self, targets: &Record, gls: &Gls) -> Vec<f64> {
        let trend = &self.sample.trend;
        // A station with no mean of its own is one more draw from among those
        // that have one.
        let own = trend.stations();
        let coefficients = trend.coefficients(gls.coefficients().as_ref());
        let between = |variable: usize| {
            let mut levels: Vec<f64> = own
                .values()
                .filter(|&&column| trend.owner(column) == variable)
                .map(|&column| coefficients[column])
                .collect();
            levels.sort_by(f64::total_cmp);
            sample_variance(levels.into_iter())
        };
        let between: Vec<f64> = (0..targets.variables.len().max(1)).map(between).collect();
        let stations = targets.stations();
        let of_step = trend.between_steps(&coefficients);
        let variance = |place: usize| match own.contains_key(&stations[place]) {
            true => 0.0,
            false => between[usize::from(targets.places[place].variable)],
        };
        targets
            .stamps
            .iter()
            .map(|stamp| {
                variance(stamp.site as usize)
                    + if trend.knows(stamp.step) {
                        0.0
                    } else {
                        of_step
                    }
            })
            .collect()
    }

    /// What a new reading adds to the variance at each target. One at a new
    /// station also has what is that station's own.
    pub(super) fn noise(&self, targets: &Record) -> Result<Vec<f64>> {
        let at = self.at;
        let of_station = self.latent.station_variances(at)?;
        let of_reading =
            (0..of_station.len()).map(|variable| self.latent.noise_variance(at, variable));
        let of_reading: Vec<f64> = of_reading.collect::<Result<_>>()?;
        let sites = self.sample.sites(targets);
        let at_stamp = |stamp: &Stamp| {
            let site = &sites[stamp.site as usize];
            let variable = usize::from(site.variable);
            of_reading[variable]
                + if site.station.is_some() {
                    0.0
                } else {
                    of_station[variable]
                }
        };
        let mut noise = Vec::from_iter(targets.stamps.iter().map(at_stamp));
        if let Some(climate) = &self.sample.climate {
            let [_, nuggets] = climate.variances(targets)?;
            for (k, scale) in climate.scales(targets).into_iter().enumerate() {
                noise[k] = noise[k] * scale * scale + nuggets[k];
            }
        }
        Ok(noise)
    }

    /// From simple kriging of each column of X, or of its residual alone, to
    /// kriging of the response.
    pub fn finish(
        &self,
        targets: &Record,
        columns: Mat<f64>,
        variances: Vec<f64>,
    ) -> Result<Kriged> {
        let gls = self.model.normal.gls()?;
        let (design, remainders) = self.design(targets)?;
        // With g the kriged row of X less the target's own: the mean is g ·
        // contrast, and the coefficients add g Cov gᵀ.
        let (means, from_coefficients) = if columns.ncols() == design.ncols() {
            gls.apply((columns - design).as_ref())
        } else {
            let means = columns - dense::product(design.as_ref(), gls.contrast.as_ref());
            (means.col_as_slice(0).to_vec(), vec![0.0; means.nrows()])
        };
        let levels = self.unknown_levels(targets, &gls);
        let variances = (0..means.len())
            .map(|k| variances[k].max(0.0) + from_coefficients[k] + remainders[k] + levels[k])
            .collect();

        let mut kriged = Kriged {
            means,
            variances,
            noise: self.noise(targets)?,
            ..Kriged::default()
        };
        if let Some(climate) = &self.sample.climate {
            // Back from the standard scale, with what is unknown of a new
            // place's own mean.
            let [of_place, _] = climate.variances(targets)?;
            for (k, scale) in climate.scales(targets).into_iter().enumerate() {
                kriged.means[k] *= scale;
                kriged.variances[k] = kriged.variances[k] * scale * scale + of_place[k];
            }
        }
        match kriged
            .means
            .iter()
            .chain(&kriged.variances)
            .all(|x| x.is_finite())
        {
            true => Ok(kriged),
            false => Err(Error::Numerical(
                "the prediction overflows, because this scheme is unstable: \
                 fit with model.boundary=inflow"
                    .into(),
            )),
        }
    }
}
