//! The filter that makes a network's model follow the weather. `fit` runs it over the record,
//! and `update` and `validate` carry it on.
//!
//! Readings come in blocks of a few steps. Beside the fit's own parameters there are estimates
//! that forget, slowly and quickly. Each gives a block its log-density, and then takes a step
//! towards it (`scoring`). Whichever has foreseen the last blocks best is put in force, so a
//! steady record keeps its fit. A wind can turn further than such steps can follow, so the quick
//! estimate is also challenged by a fresh start from the lagged correlations (`turn`).

mod anomalies;
mod block;
mod scoring;
mod turn;

use std::sync::Arc;

use rayon::prelude::*;

use self::anomalies::Anomalies;
use self::block::Block;
use self::scoring::Scoring;
use crate::data::Stamp;
use crate::error::Result;

use crate::model::{Derived, Epoch, Estimate, Model, Newcomer, Regime, Sample, Track};

/// A block has about this many readings, which score one estimate against another to a few
/// units of log-density. Its steps lie within these limits.
const BLOCK_READINGS: usize = 200;
const BLOCK_STEPS: [usize; 2] = [6, 16];
/// The memories, in blocks. The short one holds just enough readings to fix a flow to a tenth.
const MEMORIES: [f64; 2] = [16.0, 3.0];
/// The share of its lead that an estimate keeps from one block to the next.
const LEAD_KEPT: f64 = 0.8;
/// The lead that takes an estimate past the fit. In steady weather, chance gives it to about
/// one block in a hundred.
const CLEAR_LEAD: f64 = 5.0;
/// A loss of this much log-density for each reading is 1% of the RMSE. The parameters in force
/// stay so unless they lose more, since each change costs a factorisation, and the fit's have
/// their correction.
const NOTICEABLE: f64 = 0.01;
/// An estimate that trails by this much remembers weather that is over, and starts again
/// from the leader.
const HOPELESS: f64 = 40.0;
/// A fit runs the filter over this many of its last blocks, at most.
const MOST_BLOCKS: i64 = 400;
/// A newcomer's level is drawn towards zero as if by this many readings.
const PRIOR_READINGS: f64 = 4.0;

impl Model {
    /// The model with a track through its own record.
    pub(crate) fn tracked(mut self, extent: f64) -> Result<Self> {
        self.monitor.say("following the weather")?;
        // Each epoch costs the cube of the stations' number, so a large network has fewer.
        let count = self.sample.record.observed_stations().len();
        let block = (BLOCK_READINGS / count)
            .max(count / 16)
            .clamp(BLOCK_STEPS[0], BLOCK_STEPS[1]) as i64;
        let [first, last] =
            [self.sample.record.ends()[0], self.sample.latest()].map(|stamp| stamp.step);
        let start = Estimate {
            working: Scoring::new(&self, extent)?.fitted,
            information: Vec::new(),
            lead: 0.0,
        };
        self.track = Some(Arc::new(Track {
            extent,
            block,
            fitted_until: last,
            next: first.max(last - MOST_BLOCKS * block).div_euclid(block) * block,
            estimates: vec![start; MEMORIES.len()],
            newcomers: Vec::new(),
            epochs: Vec::new(),
            course: Vec::new(),
        }));
        self.track = self.followed(&self.sample)?;
        let changed = self
            .epochs(first..last + 1)
            .into_iter()
            .filter(|(_, epoch)| epoch.is_some_and(|own| own.regime.is_some()));
        let changed: i64 = changed.map(|(steps, _)| steps.end - steps.start).sum();
        self.report.model.insert("adapt".into(), "auto".into());
        self.report.choices.push(format!(
            "The flow, the range and the decay follow the readings, every {block} steps. They left \
             the fit's values for {:.0}% of the record.",
            100.0 * changed as f64 / (last + 1 - first).min(MOST_BLOCKS * block) as f64
        ));
        Ok(self)
    }

    /// Its track, carried on through each block that a sample has completed.
    pub(crate) fn followed(&self, sample: &Sample) -> Result<Option<Arc<Track>>> {
        let Some((track, correction)) = self.track.as_ref().zip(self.correction.as_ref()) else {
            return Ok(None);
        };
        let last = sample.latest().step;
        if last + 1 < track.next + track.block {
            return Ok(Some(track.clone()));
        }
        let mut track = Track::clone(track);
        let scoring = Scoring::new(self, track.extent)?;
        let first = track.next - track.block - scoring.lags as i64;
        let recent = sample.select(|stamp: &Stamp| stamp.step >= first);
        let anomalies = Anomalies::new(self, &correction.stations, recent)?;
        while track.next + track.block <= last + 1 {
            let steps = track.next..track.next + track.block;
            let stamps = &anomalies.record.stamps;
            let coming = stamps.get(stamps.partition_point(|stamp| stamp.step < steps.start));
            let coming = coming.map_or(last + 1, |stamp| stamp.step);
            if coming >= steps.end {
                track.next = coming.div_euclid(track.block) * track.block;
                continue;
            }
            self.monitor.say("following the weather")?;
            anomalies.welcome(steps.clone(), &mut track.newcomers);
            let number = steps.start / track.block;
            let watched = anomalies.watched(steps.clone(), number);
            let block = |own| anomalies.block(own, scoring.lags, &watched);
            let mut regime = track.epochs.last().and_then(|epoch| epoch.regime.clone());
            if let Some(own) = block(steps.clone()) {
                let longer = || block(steps.start - track.block..steps.end);
                let noticeable = NOTICEABLE * own.count;
                let clear = CLEAR_LEAD.max(noticeable / (1.0 - LEAD_KEPT));
                take_in(
                    &scoring,
                    &mut track.estimates,
                    (&own, number),
                    longer,
                    clear,
                );
                let leader = track
                    .estimates
                    .iter()
                    .zip(MEMORIES)
                    .max_by(|a, b| a.0.lead.total_cmp(&b.0.lead));
                let flow = leader
                    .filter(|own| own.0.lead > CLEAR_LEAD)
                    .map(|own| scoring.flow(own.0));
                if flow.is_some() || track.course.last().is_some_and(|own| own.1.is_some()) {
                    track.course.push((steps.end - 1, flow.transpose()?));
                }
                match leader.filter(|own| own.0.lead > clear) {
                    None => regime = None,
                    Some((leader, memory)) => {
                        let is_near = |own: &Regime| {
                            scoring.divergence(leader, memory, &own.working) < noticeable
                        };
                        if !regime.as_ref().is_some_and(is_near) {
                            regime = Some(scoring.regime(leader)?);
                        }
                    }
                }
            }
            let level =
                |own: &Newcomer| (own.station, own.departures / (own.count + PRIOR_READINGS));
            let epoch = Epoch {
                origin: steps.end - 1,
                regime,
                levels: track.newcomers.iter().map(level).collect(),
            };
            let before = track.epochs.last().cloned().unwrap_or_default();
            if (&epoch.regime, &epoch.levels) != (&before.regime, &before.levels) {
                track.epochs.push(epoch);
            }
            track.next = steps.end;
        }
        Ok(Some(track.into()))
    }

    /// Carries its track on through its own sample, and reports the field as it now is.
    pub(super) fn follow(&mut self) -> Result<()> {
        self.track = self.followed(&self.sample)?;
        let Some(track) = self.track.clone() else {
            return Ok(());
        };
        if !track.course.is_empty() {
            let at = self
                .flow_at(i64::MAX)
                .map_or(&self.report.parameters, |own| &own.parameters);
            self.report.derived = Derived::new(self.specification.scales(at)?, &self.sample.record);
        }
        if let Some(epoch) = track.epochs.last().filter(|own| !own.levels.is_empty()) {
            self.sample = self.sample.with_newcomers(&epoch.levels).into_owned();
        }
        Ok(())
    }
}

/// Scores each estimate on a block, and moves it towards that. `longer` gives the last two blocks,
/// and a `clear` lead puts an estimate in force.
fn take_in(
    scoring: &Scoring,
    estimates: &mut [Estimate],
    (block, number): (&Block, i64),
    longer: impl FnOnce() -> Option<Block>,
    clear: f64,
) {
    let step =
        |(estimate, memory): (&mut Estimate, f64)| scoring.step(estimate, block, number, memory);
    let (fitted, logliks): (_, Vec<_>) = rayon::join(
        || scoring.loglik(&scoring.fitted, block),
        || estimates.par_iter_mut().zip(MEMORIES).map(step).collect(),
    );
    let Some(fitted) = fitted else { return };
    for (estimate, loglik) in estimates.iter_mut().zip(logliks) {
        estimate.lead = LEAD_KEPT * estimate.lead + loglik.map_or(-HOPELESS, |own| own - fitted);
    }
    let [slow, quick] = estimates else { return };
    if quick.lead > slow.lead.max(0.0)
        && let Some(challenger) =
            longer().and_then(|window| scoring.challenger(quick, slow, &window))
    {
        *quick = Estimate {
            lead: quick.lead.max(clear) + clear,
            ..challenger
        };
    }
    if slow.lead < quick.lead - HOPELESS {
        *slow = Estimate {
            lead: quick.lead - CLEAR_LEAD,
            ..quick.clone()
        };
    } else if quick.lead < slow.lead - HOPELESS {
        (quick.working, quick.lead) = (slow.working.clone(), slow.lead - CLEAR_LEAD);
    }
}
