//! A model's correction, applied to its forecasts at any places.
//!
//! A place with no station takes the model's kriging of the stations' shifts,
//! so that maps and station forecasts agree.

use std::collections::BTreeSet;
use std::ops::Range;

use faer::prelude::*;

use super::{Kriged, Kriging};
use crate::data::time::DAY;
use crate::data::{Panel, Record, Site, Stamp, Stretch, Tails};
use crate::error::Result;
use crate::linalg::{Linearised, dense};
use crate::model::{
    Adjustment, Correction, LatentModel, Learning, Model, Network, Regimes, Sample,
};
use crate::parameter::Parameters;

/// A correction is learnt from the last steps of a long record: as many as hold
/// this many readings, or this many steps.
const MOST_CELLS: usize = 1_000_000;
const ENOUGH_STEPS: usize = 2000;
/// Places are kriged this many at a time.
const LOT: usize = 4096;

/// Some targets, each forecast from the step of its own origin or, with `None`,
/// not forecast at all.
pub type Forecast<'a> = (&'a Record, Vec<Option<i64>>);

/// What is done to one target's prediction.
#[derive(Clone, Copy)]
pub struct Shift {
    /// It is added to the mean.
    pub mean: f64,
    /// It multiplies the variance.
    pub ratio: f64,
    pub tails: Tails,
}

pub type Shifts = Vec<Shift>;

impl From<[f64; 2]> for Shift {
    fn from([mean, ratio]: [f64; 2]) -> Self {
        Self {
            mean,
            ratio,
            tails: Tails::GAUSSIAN,
        }
    }
}

impl Model {
    /// A sample's readings less their mean, over their scale. Those that carry a discount are NaN.
    pub(super) fn anomalies(&self, sample: &Sample) -> Result<Vec<f64>> {
        let residual = dense::product(
            sample.design().as_ref(),
            self.normal.gls()?.contrast.as_ref(),
        );
        Ok(sample.trusted(residual.col_as_slice(0)))
    }

    /// The model with a correction from its own record, if that is long enough.
    pub(crate) fn corrected(self, lags: usize, adapts: bool) -> Result<Self> {
        self.monitor.say("choosing the correction")?;
        let stations = self.sample.record.observed_stations();
        let mut left = (MOST_CELLS / stations.len()).max(ENOUGH_STEPS) as i64;
        let mut recent = Vec::new();
        for run in self.sample.runs().into_iter().rev() {
            let steps = run.steps.start.max(run.steps.end - left)..run.steps.end;
            left -= steps.end - steps.start;
            recent.extend((!steps.is_empty()).then_some(Stretch { steps, ..run }));
        }
        recent.reverse();
        let clock = &self.sample.record.clock;
        let in_day = clock
            .unit()
            .1
            .map_or(0.0, |unit| DAY / (unit * clock.step()));
        let longest = Correction::longest_horizon(in_day, self.report.steps);
        let kriging = Kriging::new(&self, &self.sample, Vec::new(), 0)?;
        let network = kriging.network(&self.report.parameters, &stations, lags, longest)?;
        let history = kriging.anomalies(&stations, &recent)?;
        let learning = Learning {
            running_means: self.solver.is_conditional(),
            adapts,
            heavy_tails: self.sample.transform.allows_heavy_tails(),
            longest,
        };
        let last_step =
            Some(self.sample.latest().step).filter(|_| self.sample.record.replicates.len() <= 1);
        let correction = Correction::choose(&network, stations, (history, last_step), learning)?;
        Ok(Self {
            correction: correction.map(Into::into),
            ..self
        })
    }
}

impl Kriging<'_> {
    pub fn network(
        &self,
        at: &Parameters,
        stations: &[u32],
        lags: usize,
        horizon: usize,
    ) -> Result<Network> {
        let site = |&station: &u32| self.sample.record.site(station as usize, Some(station));
        // Static components are in the mean, with the trend.
        let dynamic = LatentModel {
            sum: self.sum_at(at).clone(),
            ..self.latent.clone()
        };
        let at = Linearised::constant(at.clone());
        Network::new(
            dynamic.kernel(&at, lags + horizon)?,
            stations.iter().map(site).collect(),
            lags,
        )
    }

    /// The anomalies of some stretches, as a panel.
    pub(super) fn anomalies(&self, stations: &[u32], stretches: &[Stretch]) -> Result<Panel> {
        let sample = self
            .sample
            .select(|stamp| Stretch::holding(stretches, stamp).is_some())
            .on_every_rank();
        Ok(Panel::new(
            &sample.record,
            &self.model.anomalies(&sample)?,
            stations,
            stretches,
        ))
    }

    /// The origin of each target that lies after the last reading of its
    /// replicate, which is that reading's step.
    pub(super) fn origins(&self, targets: &Record) -> Vec<Option<i64>> {
        let runs = self.sample.runs();
        let origin = |stamp: &Stamp| {
            let last =
                runs[..runs.partition_point(|run| run.replicate <= stamp.replicate)].last()?;
            // The correction has learnt nothing of times between the steps.
            (last.replicate == stamp.replicate
                && stamp.step >= last.steps.end
                && targets.offset(stamp) == 0.0)
                .then_some(last.steps.end - 1)
        };
        targets.stamps.iter().map(origin).collect()
    }

    /// The shifts of each lot of forecasts, if the model has a correction. The
    /// lots have the same places.
    pub(super) fn shifts(&self, lots: &[Forecast]) -> Result<Option<Vec<Shifts>>> {
        let Some(correction) = &self.model.correction else {
            return Ok(None);
        };
        let mut origins = BTreeSet::new();
        let mut horizons = BTreeSet::new();
        for (targets, from) in lots {
            let each = targets
                .stamps
                .iter()
                .zip(from)
                .filter_map(|(stamp, origin)| Some((stamp, (*origin)?)));
            let mut last = None;
            for (stamp, step) in each {
                if last.replace((stamp.replicate, step, stamp.step)) != last {
                    origins.insert(Stamp {
                        step,
                        site: 0,
                        ..*stamp
                    });
                    horizons.insert((stamp.step - step) as usize);
                }
            }
        }
        let origins = Vec::from_iter(origins);
        let horizons = Vec::from_iter(horizons);
        let Some(&longest) = horizons.last() else {
            return Ok(None);
        };
        let stretches = Stretch::around(&self.sample.runs(), &origins, Correction::MEMORY);
        let panel = self.anomalies(&correction.stations, &stretches)?;
        let step_of = |origin: &Stamp| {
            let k = Stretch::holding(&stretches, origin).expect("the stretches cover the origins");
            panel.runs[k].start + (origin.step - stretches[k].steps.start) as usize
        };
        let steps: Vec<usize> = origins.iter().map(step_of).collect();
        let network = |at: &Parameters, horizon| {
            self.network(at, &correction.stations, correction.lags, horizon)
        };
        let fitted = network(&self.model.report.parameters, longest)?;
        let in_panel = |(stretch, run): (&Stretch, &Range<usize>)| {
            let step = |step: i64| run.start + (step - stretch.steps.start) as usize;
            let epochs = self.model.epochs(stretch.steps.clone()).into_iter();
            let changed = epochs.filter_map(|(steps, epoch)| {
                Some((
                    step(steps.start)..step(steps.end),
                    &epoch?.regime.as_ref()?.parameters,
                ))
            });
            Vec::from_iter(changed)
        };
        let regimes = Regimes {
            parameters: stretches
                .iter()
                .zip(&panel.runs)
                .flat_map(in_panel)
                .collect(),
            network: &network,
        };
        let clock = Vec::from_iter(stretches.iter().flat_map(|own| own.steps.clone()));
        let adjustments =
            correction.adjustments(&fitted, &regimes, (&panel, &clock), &steps, &horizons)?;
        let (rows, adjustments) = at_places(&fitted, &correction.stations, lots[0].0, adjustments)?;
        let of_lot = |(targets, from): &Forecast| {
            let shift = |((stamp, origin), scale): ((&Stamp, &Option<i64>), f64)| {
                let step = (*origin)?;
                let origin = origins
                    .binary_search(&Stamp {
                        step,
                        site: 0,
                        ..*stamp
                    })
                    .ok()?;
                // The correction has learnt nothing of origins with no reading.
                panel.at(steps[origin]).next()?;
                let Adjustment {
                    shifts,
                    ratios,
                    volatilities,
                    tails,
                } = &adjustments[horizons
                    .binary_search(&((stamp.step - step) as usize))
                    .ok()?];
                let row = rows[stamp.site as usize];
                Some(Shift {
                    mean: scale * shifts[(row, origin)],
                    ratio: ratios[row] * volatilities[(row, origin)].powi(2),
                    tails: *tails,
                })
            };
            let each = targets
                .stamps
                .iter()
                .zip(from)
                .zip(self.sample.scales(targets));
            each.map(|target| shift(target).unwrap_or([0.0, 1.0].into()))
                .collect()
        };
        Ok(Some(lots.iter().map(of_lot).collect()))
    }

    /// The shifts of targets that are predicted from the whole sample. Those of gaps need the
    /// `plain` kriging, which is found if it is not given.
    pub(super) fn shifts_of(
        &self,
        targets: &Record,
        plain: Option<&Kriged>,
    ) -> Result<Option<Shifts>> {
        if self.model.correction.is_none() {
            return Ok(None);
        }
        let lots = self.shifts(&[(targets, self.origins(targets))])?;
        let mut shifts = lots.and_then(|mut lots| lots.pop());
        let gaps = self.gaps(targets)?;
        if !gaps.is_empty() {
            let shifts =
                shifts.get_or_insert_with(|| vec![[0.0, 1.0].into(); targets.stamps.len()]);
            match plain {
                Some(plain) => self.fill(shifts, &gaps, targets, plain)?,
                None => self.fill(shifts, &gaps, targets, &self.uncorrected(targets)?)?,
            }
        }
        Ok(shifts)
    }
}

/// The adjustments with a further row for each place that is not a station, and
/// the row of each of a record's places.
fn at_places(
    network: &Network,
    stations: &[u32],
    record: &Record,
    mut adjustments: Vec<Adjustment>,
) -> Result<(Vec<usize>, Vec<Adjustment>)> {
    let Network { kernel, sites, .. } = network;
    let mut new_places: Vec<Site> = Vec::new();
    let row = |(place, number): (usize, Option<usize>)| {
        number.unwrap_or_else(|| {
            new_places.push(record.site(place, None));
            sites.len() + new_places.len() - 1
        })
    };
    let rows = record
        .among(stations)
        .into_iter()
        .enumerate()
        .map(row)
        .collect();
    if new_places.is_empty() {
        return Ok((rows, adjustments));
    }
    let precision = dense::inverse(kernel.window(sites, 1).as_ref())?;
    let mut parts = Vec::from_iter(
        adjustments
            .iter()
            .map(|own| [&own.shifts, &own.volatilities].map(|all| vec![all.clone()])),
    );
    for places in new_places.chunks(LOT) {
        // w = C⁻¹c, within one step.
        let cross = kernel.cross(sites, 1, places, 0);
        let weights = dense::product(precision.as_ref(), cross.as_ref());
        // The stations' variances are averaged by w², and apply to the share of a place's
        // variance that the stations explain.
        let mut shares = Mat::zeros(sites.len(), places.len());
        for (k, &place) in places.iter().enumerate() {
            let own = weights.col_as_slice(k);
            let variance = kernel.between(&(0, place), &(0, place));
            let factor = dense::dot(own, cross.col_as_slice(k))
                / (variance * dense::dot(own, own)).max(f64::MIN_POSITIVE);
            shares
                .col_as_slice_mut(k)
                .iter_mut()
                .zip(own)
                .for_each(|(share, w)| *share = factor * w * w);
        }
        let unexplained = Vec::from_iter(shares.col_iter().map(|own| (1.0 - own.sum()).max(0.0)));
        // The rest has the model's own variance, and the whole network's volatility.
        let mixing = Mat::from_fn(sites.len(), places.len(), |i, k| {
            shares[(i, k)] + unexplained[k] / sites.len() as f64
        });
        for (own, [shifts, volatilities]) in adjustments.iter_mut().zip(&mut parts) {
            shifts.push(dense::product(weights.transpose(), own.shifts.as_ref()));
            volatilities.push(dense::product(
                mixing.transpose(),
                own.volatilities.as_ref(),
            ));
            for (k, rest) in unexplained.iter().enumerate() {
                own.ratios
                    .push(rest + dense::dot(shares.col_as_slice(k), &own.ratios[..sites.len()]));
            }
        }
    }
    for (own, parts) in adjustments.iter_mut().zip(parts) {
        [own.shifts, own.volatilities] = parts.map(|all| dense::stack(&all, own.shifts.ncols()));
    }
    Ok((rows, adjustments))
}

impl Kriged {
    pub(super) fn shifted(mut self, shifts: Option<Shifts>) -> Self {
        let Some(shifts) = shifts else {
            return self;
        };
        self.uncorrected = Some(Box::new(self.clone()));
        self.shift(shifts);
        self
    }

    pub(super) fn shift(&mut self, shifts: Shifts) {
        for (k, shift) in shifts.iter().enumerate() {
            self.means[k] += shift.mean;
            self.variances[k] *= shift.ratio;
            self.noise[k] *= shift.ratio;
        }
        if shifts.iter().any(|shift| shift.tails != Tails::GAUSSIAN) {
            self.tails = shifts.iter().map(|shift| shift.tails).collect();
        }
    }
}
