//! The envelope of a record: the sun's path, the fleet's usual curve, and each plant's own.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::daylight::{self, ENOUGH, some_of};
use super::plant::{self, Plant, Sighting};
use super::{Envelope, Twilight};
use crate::data::{Listed, Record};
use crate::linalg::quantile;

/// A plant has a curve of its own if it has this many readings by day.
const FEWEST_READINGS: usize = 20;
/// The powers of the diffuse light that are tried. A pyranometer's is near the last.
const POWERS: [f64; 4] = [0.6, 0.8, 1.0, 1.2];
/// A plant's own shape must lower the loss by this much over the number of days. Weather alone
/// gives three more parameters a third of that. No record is asked for more than the second share.
const OWN_SHAPE: [f64; 2] = [1.5, 0.3];
/// A tilt and an azimuth that are given stand, unless they raise the loss by this much more.
const CONTRADICTED: f64 = 0.1;
/// The sine of the sun's height two minutes after it rises, which is as well as its path is known.
const HORIZON: f64 = 0.01;
/// A smaller share of the bright readings is no light.
const DARK: f64 = 0.01;
/// These were chosen by forecasts within the training months of a real fleet.
const DIM: f64 = 0.03;
const SOFTENING: f64 = 0.1;

/// The level of the bright ones among some readings, however many of their nights are there.
fn bright(record: &Record, rows: &[usize]) -> Option<f64> {
    let values = Vec::from_iter(
        some_of(rows.iter().copied(), ENOUGH)
            .into_iter()
            .map(|row| record.values[row]),
    );
    let high = (!values.is_empty()).then(|| quantile(values.clone(), 0.97))?;
    let lit = Vec::from_iter(values.into_iter().filter(|&value| value > 0.02 * high));
    (high > 0.0 && lit.len() >= FEWEST_READINGS / 2).then(|| quantile(lit, 0.95))
}

/// One plant's curve, and whether its readings contradict the way that it is said to face.
fn own_curve(
    usual: Plant,
    sightings: &[Sighting],
    facing: Option<[f64; 3]>,
    days: f64,
) -> (Plant, bool) {
    let needed = (OWN_SHAPE[0] / days).min(OWN_SHAPE[1]);
    let common = Plant {
        clip: plant::plateau(sightings),
        ..usual
    }
    .rescaled(sightings);
    let free = common.fitted(sightings, None);
    let is_better =
        |than: &Plant, by: f64| free.loss(sightings) < (1.0 - by) * than.loss(sightings);
    match facing.map(|normal| common.fitted(sightings, Some(normal))) {
        Some(given) if !is_better(&given, needed + CONTRADICTED) => (given, false),
        given => (
            if is_better(&common, needed) {
                free
            } else {
                common
            },
            given.is_some(),
        ),
    }
}

impl Envelope {
    /// The envelope of a record that is zero by night and not by day.
    pub fn of(record: &Record, listed: &Listed, notes: &mut Vec<String>) -> Option<Self> {
        if !daylight::may_be_sunlight(record) {
            return None;
        }
        let record = &record.on_every_rank();
        let stations = record.stations();
        let station = |row: usize| stations[record.stamps[row].site as usize];
        let all = Vec::from_iter(0..record.stamps.len());
        let mut rows_of = BTreeMap::<u32, Vec<usize>>::new();
        all.iter()
            .for_each(|&row| rows_of.entry(station(row)).or_default().push(row));
        let brights = BTreeMap::from_iter(
            rows_of
                .iter()
                .filter_map(|(&station, rows)| Some((station, bright(record, rows)?))),
        );
        let usual_bright = match brights.is_empty() {
            true => bright(record, &all)?,
            false => quantile(brights.values().copied().collect(), 0.5),
        };
        let share =
            |&row: &usize| record.values[row] / brights.get(&station(row)).unwrap_or(&usual_bright);
        let shares = Vec::from_iter(all.iter().map(share));
        let path = daylight::path(record, &shares)?;

        // A plant that is off says nothing of its curve.
        let sightings = |rows: &[usize], power: f64| {
            let rows = some_of(rows.iter().copied(), ENOUGH);
            let moments = path.moments(
                record,
                &Vec::from_iter(rows.iter().map(|&row| record.stamps[row])),
            );
            let each = moments
                .iter()
                .zip(rows)
                .map(|(moment, row)| (path.direction(moment), shares[row].min(2.0)));
            let by_day = each.filter(|&(sun, share)| sun[2] > 0.0 && (share > 0.0 || sun[2] < 0.1));
            Vec::from_iter(by_day.map(|(sun, share)| Sighting::new(sun, power, share)))
        };
        let of_fleet = |power: f64| {
            let seen = sightings(&all, power);
            let usual = Plant::LEVEL.fitted(&seen, None);
            (usual.loss(&seen), power, usual, mean_index(&usual, &seen))
        };
        let (_, power, usual, fleet_index) = POWERS
            .map(of_fleet)
            .into_iter()
            .min_by(|a, b| a.0.total_cmp(&b.0))?;
        let [start, end] = record.ends().map(|stamp| record.clock.elapsed(stamp.step));
        let of_station = |(&station, &bright): (&u32, &f64)| {
            let seen = Some(sightings(&rows_of[&station], power))
                .filter(|seen| seen.len() >= FEWEST_READINGS)?;
            let angles = listed
                .get("tilt", station)
                .zip(listed.get("azimuth", station));
            let facing = angles.map(|(tilt, azimuth)| plant::normal(tilt, azimuth));
            let (curve, is_contradicted) =
                own_curve(usual, &seen, facing, (end - start) / path.day);
            // Its size gives it the fleet's mean index.
            let size = bright / usual_bright * mean_index(&curve, &seen) / fleet_index;
            Some((
                station,
                Plant { size, ..curve },
                curve.clip.map(|clip| clip * bright),
                is_contradicted,
            ))
        };
        let found: Vec<_> = brights.par_iter().filter_map(of_station).collect();
        let contradicted = Vec::from_iter(
            found
                .iter()
                .filter(|own| own.3)
                .map(|own| record.label(own.0 as usize)),
        );
        notes.extend((!contradicted.is_empty()).then(|| {
            format!(
                "the readings of {} do not suit the tilt and the azimuth that are given, so those were \
                 learnt. An azimuth is in degrees clockwise from north",
                crate::text::some_of(&contradicted)
            )
        }));
        let mut envelope = Self {
            path,
            power,
            peak: usual_bright,
            bright: usual_bright,
            // No forecast is certain, or its scores would be infinite.
            errors: [1e-4 * usual_bright, 2e-3 * usual_bright],
            twilight: Twilight {
                dark: DARK,
                horizon: HORIZON,
                dim: DIM,
                softening: SOFTENING,
                mean_index: fleet_index,
            },
            usual,
            plants: found.iter().map(|own| (own.0, own.1)).collect(),
            clips: found
                .iter()
                .filter_map(|own| Some((own.0, own.2?)))
                .collect(),
        };
        envelope.add_listed(listed);
        Some(envelope)
    }

    /// Gives a plant to each station that has a capacity and too few readings.
    fn add_listed(&mut self, listed: &Listed) {
        let size_per_unit =
            |&(station, plant): &(u32, Plant)| Some(plant.size / listed.get("capacity", station)?);
        let ratios = Vec::from_iter(
            self.plants
                .iter()
                .filter_map(size_per_unit)
                .filter(|ratio| ratio.is_finite()),
        );
        let Some(ratio) = (!ratios.is_empty()).then(|| quantile(ratios, 0.5)) else {
            return;
        };
        for (station, capacity) in listed.column("capacity").filter(|own| own.1 > 0.0) {
            if let Err(k) = self.plants.binary_search_by_key(&station, |own| own.0) {
                self.plants.insert(
                    k,
                    (
                        station,
                        Plant {
                            size: ratio * capacity,
                            ..self.usual
                        },
                    ),
                );
            }
        }
    }
}

/// Σ y / Σ E.
fn mean_index(plant: &Plant, sightings: &[Sighting]) -> f64 {
    let [read, clear] = sightings.iter().fold([0.0; 2], |[read, clear], own| {
        [read + own.value, clear + plant.at(own)]
    });
    (read / clear).max(1e-3)
}
