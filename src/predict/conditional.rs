//! Draws of a sum of components. A conditional member is an unconditional one
//! plus the kriging of what it misses in the data.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

use super::climate::MapErrors;
use super::correct::Shifts;
use super::{Kriged, Kriging, Simulation};
use crate::data::{ByTails, Light, Record, Series, Site, Tails, Transform};
use crate::error::{Error, Result};
use crate::likelihood::{Random, Weights};
use crate::linalg::{Linearised, dense, gaussian, stream};
use crate::model::{Gls, Guided, Interpolation};
use crate::solver::sampler::{self, Draws, Sampler};
use crate::solver::{Engine, Task, replication_bytes};

/// Members are drawn this many at a time, in lots that do not depend on the
/// number of threads.
const LOT: usize = 8;

/// What the members of an ensemble share.
struct Ensemble<'a> {
    kriging: &'a Kriging<'a>,
    simulation: &'a Simulation,
    targets: &'a Record,
    series: Arc<Series>,
    /// X at the series' rows, and at the targets.
    columns: Mat<f64>,
    design: Mat<f64>,
    /// For each target, its place among the series' targets.
    ranks: Vec<usize>,
    /// This process's rows among those of all, and the number of those.
    own: Range<usize>,
    readings: usize,
    weights: Weights,
    gls: Gls,
    sampler: Sampler,
    /// The static components at the knots, and at the places that those do not
    /// determine.
    static_sampler: Option<(Sampler, Interpolation)>,
    /// Each target's scale, and what is unknown of its own mean.
    scales: Vec<f64>,
    maps: Vec<MapErrors<'a>>,
    /// Each target's correction, with the mean before it.
    correction: Option<(Shifts, Vec<f64>)>,
    /// The standard deviation of what is not known of each target's guide, before any correction.
    unguided: Vec<f64>,
    /// Each target's steps after the data.
    horizons: Vec<usize>,
    /// The variance that a reading has beyond a member, if a transform makes that
    /// count in the mean.
    noise: Vec<f64>,
    /// The light at each target if there is an envelope, and its bounds if it has any.
    lights: Option<Vec<Light>>,
    bounds: Vec<[f64; 2]>,
}

/// Adds a guide to the targets' correction, and gives the standard deviations that it leaves.
/// `plain` is their kriging with no correction, if the members are conditional.
fn add_guide(
    guided: &[Guided],
    plain: Option<Kriged>,
    correction: &mut Option<(Shifts, Vec<f64>)>,
) -> Vec<f64> {
    let count = guided.len();
    let (ratios, means) = match plain {
        Some(own) => (own.ratios(guided), own.means),
        None => (vec![1.0; count], vec![0.0; count]),
    };
    let (shifts, _) = correction.get_or_insert_with(|| (vec![[0.0, 1.0].into(); count], means));
    let mut sds = Vec::new();
    for ((shift, own), ratio) in shifts.iter_mut().zip(guided).zip(ratios) {
        shift.mean += own.mean;
        shift.ratio *= ratio;
        sds.push((own.variance / shift.ratio).sqrt());
    }
    sds
}

/// One lot of members before they are conditioned.
struct Lot {
    /// What the mean and the static components give the targets, in their own
    /// order and units.
    trend: Mat<f64>,
    /// The other components at the series' targets, and what the member misses
    /// in the data.
    field: Mat<f64>,
    missed: Mat<f64>,
    /// For each member, the factors that give its errors heavy tails, if any has them.
    stretches: Vec<ByTails>,
}

/// Standard normal numbers for some of `count` rows. The others' are passed
/// over, so that a member does not depend on the ranks.
fn normals(generators: &mut [ChaCha8Rng], kept: Range<usize>, count: usize) -> Mat<f64> {
    let mut numbers = Mat::zeros(kept.len(), generators.len());
    for (j, generator) in generators.iter_mut().enumerate() {
        let drawn = (0..count)
            .map(|k| (k, gaussian(generator)))
            .filter(|pair| kept.contains(&pair.0));
        drawn.for_each(|(k, number)| numbers[(k - kept.start, j)] = number);
    }
    numbers
}

impl Ensemble<'_> {
    fn draw(&self, members: Range<usize>) -> Result<Lot> {
        let Self {
            kriging,
            gls,
            series,
            ..
        } = self;
        let mut generators: Vec<_> = members
            .map(|member| stream(kriging.model.solver.seed, member as u64))
            .collect();
        let Draws {
            rows,
            targets: mut field,
        } = (self.sampler)(&mut generators);
        // The coefficients are drawn from their posterior or, with no data,
        // held at their estimates.
        let count = gls.knots.end;
        let mut contrasts = Mat::from_fn(count + 1, generators.len(), |k, _| gls.contrast[(k, 0)]);
        let white = normals(&mut generators, 0..count, count);
        if self.simulation.conditional {
            dense::add_product(
                contrasts.subrows_mut(0, count),
                1.0,
                gls.root.as_ref(),
                white.as_ref(),
            );
        }
        // y − F b − Z s − (the member's own field and noise).
        let mut missed = normals(&mut generators, self.own.clone(), self.readings);
        for j in 0..missed.ncols() {
            let pairs = missed
                .col_as_slice_mut(j)
                .iter_mut()
                .zip(rows.col_as_slice(j));
            for (row, (z, field)) in pairs.enumerate() {
                *z = -field - *z * self.weights.variance(row).sqrt();
            }
        }
        drop(rows);
        dense::add_product(
            missed.as_mut(),
            1.0,
            self.columns.as_ref(),
            contrasts.as_ref(),
        );
        if self.simulation.noisy {
            let variable = |site: &u32| usize::from(series.sites[*site as usize].variable);
            for (j, generator) in generators.iter_mut().enumerate() {
                let mut rest = field.col_as_slice_mut(j);
                for alike in series
                    .targets
                    .sites
                    .chunk_by(|a, b| variable(a) == variable(b))
                {
                    let values = rest
                        .split_off_mut(..alike.len())
                        .expect("there is a value for each target");
                    kriging.latent.likelihood.draw(
                        kriging.at,
                        variable(&alike[0]),
                        values,
                        &mut Random(generator),
                    )?;
                }
            }
        }
        let remainder = self.draw_static(&mut generators, &mut contrasts);
        let mut trend = dense::product(self.design.as_ref(), (-&contrasts).as_ref());
        if let Some(remainder) = remainder {
            trend += remainder;
        }
        for j in 0..trend.ncols() {
            trend
                .col_as_slice_mut(j)
                .iter_mut()
                .zip(&self.scales)
                .for_each(|(value, scale)| *value *= scale);
        }
        self.draw_steps(&mut generators, &mut trend);
        if !self.unguided.is_empty() {
            // A member's guide errs alike at all its targets, which is the safe side for a total.
            trend += dense::product(
                dense::column(&self.unguided),
                normals(&mut generators, 0..1, 1).as_ref(),
            );
        }
        for map in &self.maps {
            map.add(
                self.targets,
                &mut generators,
                self.simulation.noisy,
                &mut trend,
            );
        }
        let mut shifts = self.correction.iter().flat_map(|own| &own.0);
        let is_heavy = shifts.any(|shift| shift.tails != Tails::GAUSSIAN);
        let uniforms = generators
            .iter_mut()
            .filter(|_| is_heavy)
            .map(|own| Random(own).uniform());
        Ok(Lot {
            trend,
            field,
            missed,
            stretches: uniforms.map(ByTails::stretches).collect(),
        })
    }

    /// Adds a level for each step that `factor(time)` has none for.
    fn draw_steps(&self, generators: &mut [ChaCha8Rng], values: &mut Mat<f64>) {
        let trend = &self.kriging.sample.trend;
        let sd = trend
            .between_steps(&trend.coefficients(self.gls.coefficients().as_ref()))
            .sqrt();
        let mut levels = std::collections::HashMap::new();
        for (k, stamp) in self
            .targets
            .stamps
            .iter()
            .enumerate()
            .filter(|own| !trend.knows(own.1.step))
        {
            let level = levels
                .entry(stamp.step)
                .or_insert_with(|| normals(generators, 0..1, 1));
            values
                .row_mut(k)
                .iter_mut()
                .zip(level.row(0).iter())
                .for_each(|(value, z)| *value += sd * z);
        }
    }

    /// What the static components have at the targets beyond their kriging from
    /// the knots. With no data, the knots are drawn too.
    fn draw_static(
        &self,
        generators: &mut [ChaCha8Rng],
        contrasts: &mut Mat<f64>,
    ) -> Option<Mat<f64>> {
        let (
            sampler,
            Interpolation {
                weights,
                remainders,
            },
        ) = self.static_sampler.as_ref()?;
        let Draws {
            rows: knots,
            targets: away,
        } = sampler(generators);
        if !self.simulation.conditional {
            contrasts
                .get_mut(self.gls.knots.clone(), ..)
                .copy_from(-&knots);
        }
        let mut by_place = Mat::zeros(weights.nrows(), knots.ncols());
        for (k, &(place, _)) in remainders.iter().enumerate() {
            by_place
                .row_mut(place)
                .copy_from(away.row(k) - weights.row(place) * &knots);
        }
        Some(dense::rows(
            by_place.as_ref(),
            &Vec::from_iter(self.targets.stamps.iter().map(|stamp| stamp.site as usize)),
        ))
    }

    /// The members of a lot that has been conditioned, on the data's scale.
    fn finish(
        &self,
        Lot {
            trend: mut values,
            field,
            stretches,
            ..
        }: Lot,
    ) -> Vec<Vec<f64>> {
        for j in 0..values.ncols() {
            let field = field.col_as_slice(j);
            let each = values
                .col_as_slice_mut(j)
                .iter_mut()
                .zip(&self.ranks)
                .zip(&self.scales);
            each.for_each(|((value, &rank), scale)| *value += scale * field[rank]);
        }
        if let Some((shifts, means)) = &self.correction {
            // A member moves with the mean, and its distance from it grows with
            // the standard deviation.
            for (k, (shift, mean)) in shifts.iter().zip(means).enumerate() {
                for (j, z) in values.row_mut(k).iter_mut().enumerate() {
                    let stretch = stretches.get(j).map_or(1.0, |own| own.of(shift.tails));
                    *z = mean + shift.mean + stretch * shift.ratio.sqrt() * (*z - mean);
                }
            }
        }
        if let Some(calibration) = &self.kriging.model.calibration {
            for member in values.col_iter_mut() {
                member
                    .iter_mut()
                    .zip(&self.horizons)
                    .for_each(|(z, &horizon)| *z = calibration.censored(horizon, *z));
            }
        }
        let sample = self.kriging.sample;
        let floor = self
            .kriging
            .model
            .calibration
            .as_ref()
            .and_then(|own| own.floor);
        let in_units = |k: usize, z: f64| match &self.lights {
            Some(lights) => lights[k].reading(z),
            None if floor == Some(z) => sample.transform.back(z),
            None => sample.transform.expected(z, self.noise[k]),
        };
        let back = |(k, &z): (usize, &f64)| match self.bounds.get(k) {
            Some(&[floor, ceiling]) => in_units(k, z).min(ceiling).max(floor),
            None => in_units(k, z),
        };
        let is_plain = self.bounds.is_empty() && sample.transform == Transform::None;
        let member = |j: usize| match values.col_as_slice(j) {
            own if is_plain => own.to_vec(),
            own => own.iter().enumerate().map(back).collect(),
        };
        (0..values.ncols()).into_par_iter().map(member).collect()
    }
}

impl Kriging<'_> {
    fn static_sampler(&self, targets: &Record) -> Result<Option<(Sampler, Interpolation)>> {
        let Some((knots, interpolation)) =
            self.sample.knots.as_ref().zip(self.interpolation(targets)?)
        else {
            return Ok(None);
        };
        let places = targets.points();
        let rows = knots
            .points()
            .into_iter()
            .map(|point| (0, Site::from(point)))
            .collect();
        let away = interpolation
            .remainders
            .iter()
            .map(|&(place, _)| (0, Site::from(places[place])))
            .collect();
        let series = Arc::new(Series::listing(1, rows, away));
        Ok(Some((
            sampler::choose(
                &self.latent.static_terms,
                self.at,
                &series,
                &self.model.solver,
            )?,
            interpolation,
        )))
    }

    /// Passes `take` each member's number and its values at the targets.
    pub(super) fn members(
        &self,
        simulation: &Simulation,
        targets: &Record,
        take: &mut dyn FnMut(usize, Vec<f64>) -> Result<()>,
    ) -> Result<()> {
        let options = &self.model.solver;
        let at = self.at;
        let (mut series, mut columns, ranks) = self.neighbourhood(targets)?;
        let lots = simulation.members.div_ceil(LOT);
        let readings = series.count();
        let is_calibrated = simulation.conditional && self.model.calibration.is_some();
        let task = if is_calibrated {
            Task::Kriging
        } else {
            Task::Means
        };
        let posterior = |series: &Arc<Series>, options| {
            (readings > 0)
                .then(|| self.posterior(series, task, options, "preparing the simulation"))
                .transpose()
        };
        // Ranks with lots enough to share each condition their own on all the
        // rows, if that fits. Otherwise they share the steps.
        let local = options.local();
        let by_members = options.comm.can_spread(lots)
            && (readings == 0 || options.engine != Engine::MatrixFree)
            && replication_bytes(&series) < options.memory().bytes();
        let whole = by_members
            .then(|| series.on_every_rank())
            .map(|whole| (posterior(&whole, &local), whole));
        let (sharing, mut posterior) = match whole {
            None | Some((Err(Error::TooLarge { .. }), _)) => {
                (local.comm, posterior(&series, options)?)
            }
            Some((posterior, whole)) => {
                columns = series.comm.stack(columns);
                series = whole;
                (options.comm, posterior?)
            }
        };
        let shifts = simulation
            .conditional
            .then(|| self.shifts_of(targets, None))
            .transpose()?
            .flatten();
        let guided = self.sample.guided(targets, self.model.as_of());
        let is_adjusted = simulation.conditional && (shifts.is_some() || guided.is_some());
        let plain = is_adjusted.then(|| self.uncorrected(targets)).transpose()?;
        let mut correction = shifts.zip(plain.as_ref().map(|own| own.means.clone()));
        let mut horizons = vec![0; ranks.len()];
        if is_calibrated {
            let kriged = match &mut posterior {
                Some(posterior) => {
                    let columns = self.to_krige(columns.clone())?;
                    let (means, variances, _) = self.read(posterior.as_mut(), &columns, &ranks)?;
                    self.finish(targets, means, variances)?
                }
                None => self.uncorrected(targets)?,
            };
            if let Some((shifts, own)) =
                self.adjustments(&kriged, targets, None, self.frames().as_ref())
            {
                correction = Some((shifts, kriged.means));
                horizons = own;
            }
        }
        let unguided = guided.map_or(Vec::new(), |own| add_guide(&own, plain, &mut correction));
        let mut noise = vec![0.0; ranks.len()];
        if !simulation.noisy && self.sample.transform != Transform::None {
            noise = self.noise(targets)?;
            for (noise, shift) in noise
                .iter_mut()
                .zip(correction.iter().flat_map(|own| &own.0))
            {
                *noise *= shift.ratio;
            }
        }
        let ensemble = Ensemble {
            unguided,
            horizons,
            noise,
            lights: self
                .sample
                .omitted
                .envelope
                .as_ref()
                .map(|own| own.lights(targets)),
            bounds: self.sample.bounds(targets, 0),
            scales: self.sample.scales(targets),
            maps: self.map_errors(targets)?,
            correction,
            kriging: self,
            simulation,
            targets,
            design: self.design(targets)?.0,
            ranks,
            own: series.comm.span(columns.nrows()),
            readings,
            weights: self
                .latent
                .weights(&Linearised::constant(at.clone()), &series)?,
            gls: self.model.normal.gls()?,
            sampler: sampler::choose(&self.latent.dynamic, at, &series, options)?,
            static_sampler: self.static_sampler(targets)?,
            series,
            columns,
        };
        let round = sharing.size * options.comm.agree(rayon::current_num_threads());
        for first in (0..lots).step_by(round) {
            self.model
                .monitor
                .count("simulating", "member", first * LOT, simulation.members)?;
            let count = round.min(lots - first);
            let members = sharing.spread(count.max(sharing.size), |own, _| {
                let draw = |lot: usize| {
                    ensemble
                        .draw((first + lot) * LOT..simulation.members.min((first + lot + 1) * LOT))
                };
                let mut drawn: Vec<Lot> = (own.start..own.end.min(count))
                    .into_par_iter()
                    .map(draw)
                    .collect::<Result<_>>()?;
                if let Some(posterior) = &posterior {
                    for lot in &mut drawn {
                        lot.field += posterior.means(lot.missed.as_ref())?;
                    }
                }
                Ok(drawn
                    .into_par_iter()
                    .flat_map_iter(|lot| ensemble.finish(lot))
                    .collect())
            })?;
            (first * LOT..)
                .zip(members)
                .try_for_each(|(member, values)| take(member, values))?;
        }
        Ok(())
    }
}
