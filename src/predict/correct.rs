//! A model's correction, applied to its forecasts at any places.
//!
//! A place with no station takes the model's kriging of the stations' shifts,
//! so that maps and station forecasts agree.

use std::collections::BTreeSet;

use faer::prelude::*;

use super::{Kriged, Kriging};
use crate::data::{Panel, Record, Site, Stamp, Stretch};
use crate::error::Result;
use crate::linalg::{Linearised, dense};
use crate::model::{Adjustment, Correction, Model, Network};

/// A correction is learnt from the last steps of a long record: as many as hold
/// this many readings, or this many steps.
const MOST_CELLS: usize = 1_000_000;
const ENOUGH_STEPS: usize = 2000;
/// Places are kriged this many at a time.
const LOT: usize = 4096;

/// Some targets, each forecast from the step of its own origin or, with `None`,
/// not forecast at all.
pub type Forecast<'a> = (&'a Record, Vec<Option<i64>>);

/// For each of some targets, what to add to its mean and what to multiply its
/// variance by.
pub type Shifts = Vec<[f64; 2]>;

impl Model {
    /// The model with a correction from its own record, if that is long enough.
    pub(crate) fn corrected(self, lags: usize) -> Result<Self> {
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
        let kriging = Kriging::new(&self, &self.sample, Vec::new(), 0)?;
        let network = kriging.network(&stations, lags, Correction::LONGEST_HORIZON)?;
        let history = kriging.anomalies(&stations, &recent)?;
        let correction =
            Correction::choose(&network, stations, history, !self.solver.is_conditional())?;
        Ok(Self {
            correction: correction.map(Into::into),
            ..self
        })
    }
}

impl Kriging<'_> {
    fn network(&self, stations: &[u32], lags: usize, horizon: usize) -> Result<Network> {
        let points = self.sample.record.points();
        let site = |&station: &u32| Site {
            station: Some(station),
            ..points[station as usize].into()
        };
        // Static components are in the mean, with the trend.
        let dynamic = self.latent.with_terms(self.latent.dynamic.terms.clone());
        let at = Linearised::constant(self.model.report.parameters.clone());
        Network::new(
            dynamic.kernel(&at, lags + horizon)?,
            stations.iter().map(site).collect(),
            lags,
        )
    }

    /// The readings of some stretches less their mean, over their scale. Those
    /// that carry a discount are left out.
    fn anomalies(&self, stations: &[u32], stretches: &[Stretch]) -> Result<Panel> {
        let sample = self
            .sample
            .select(|stamp| Stretch::holding(stretches, stamp).is_some())
            .on_every_rank();
        let residual = dense::product(
            sample.design().as_ref(),
            self.model.normal.gls()?.contrast.as_ref(),
        );
        Ok(Panel::new(
            &sample.record,
            &sample.trusted(residual.col_as_slice(0)),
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
        let network = self.network(&correction.stations, correction.lags, longest)?;
        let adjustments = correction.adjustments(&network, &panel, &steps, &horizons)?;
        let (rows, adjustments) =
            at_places(&network, &correction.stations, lots[0].0, adjustments)?;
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
                let Adjustment { shifts, ratios } = &adjustments[horizons
                    .binary_search(&((stamp.step - step) as usize))
                    .ok()?];
                let row = rows[stamp.site as usize];
                Some([scale * shifts[(row, origin)], ratios[row]])
            };
            let each = targets
                .stamps
                .iter()
                .zip(from)
                .zip(self.sample.scales(targets));
            each.map(|target| shift(target).unwrap_or([0.0, 1.0]))
                .collect()
        };
        Ok(Some(lots.iter().map(of_lot).collect()))
    }

    /// The shifts of targets that are predicted from the whole sample.
    pub(super) fn shifts_of(&self, targets: &Record) -> Result<Option<Shifts>> {
        if self.model.correction.is_none() {
            return Ok(None);
        }
        Ok(self
            .shifts(&[(targets, self.origins(targets))])?
            .and_then(|mut lots| lots.pop()))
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
    let mut strangers: Vec<Site> = Vec::new();
    let row = |(number, point): (Option<usize>, _)| {
        number.unwrap_or_else(|| {
            strangers.push(Site::from(point));
            sites.len() + strangers.len() - 1
        })
    };
    let rows = record
        .among(stations)
        .into_iter()
        .zip(record.points())
        .map(row)
        .collect();
    if strangers.is_empty() {
        return Ok((rows, adjustments));
    }
    let precision = dense::inverse(kernel.window(sites, 1).as_ref())?;
    let mut parts: Vec<Vec<Mat<f64>>> = adjustments
        .iter()
        .map(|own| vec![own.shifts.clone()])
        .collect();
    for places in strangers.chunks(LOT) {
        // w = C⁻¹c, within one step.
        let cross = kernel.cross(sites, 1, places, 0);
        let weights = dense::product(precision.as_ref(), cross.as_ref());
        for (Adjustment { shifts, ratios }, parts) in adjustments.iter_mut().zip(&mut parts) {
            parts.push(dense::product(weights.transpose(), shifts.as_ref()));
            for (k, &place) in places.iter().enumerate() {
                // The stations' ratios are averaged by w², and apply to the
                // share of the variance that the stations explain.
                let own = weights.col_as_slice(k);
                let explained = dense::dot(own, cross.col_as_slice(k))
                    / kernel
                        .between(&(0, place), &(0, place))
                        .max(f64::MIN_POSITIVE);
                let excess: f64 = own
                    .iter()
                    .zip(&*ratios)
                    .map(|(w, ratio)| w * w * (ratio - 1.0))
                    .sum();
                ratios.push(1.0 + explained * excess / dense::dot(own, own).max(f64::MIN_POSITIVE));
            }
        }
    }
    for (Adjustment { shifts, .. }, parts) in adjustments.iter_mut().zip(parts) {
        *shifts = dense::stack(&parts, shifts.ncols());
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
        for (k, [shift, ratio]) in shifts.into_iter().enumerate() {
            self.means[k] += shift;
            self.variances[k] *= ratio;
            self.noise[k] *= ratio;
        }
    }
}
