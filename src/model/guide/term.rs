//! One predictor's value wherever one is wanted.
//!
//! Where it has none, the last one is carried along its own flow v, and fades to the usual value m:
//!
//! ```text
//! x(s, t) = m + ρ^a (x(s − a v, t − a) − m),    for a value that is a steps old.
//! ```

use std::collections::BTreeMap;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::Scene;
use crate::data::Stamp;
use crate::data::sources::{AsOf, Locator, Predictor, Stencil, Support, VIEWS};
use crate::linalg::{moments, quantile};
use crate::mesh::Point;

/// The flow is sought among this many rows, first on a lattice of this many sites each way.
const ROWS: usize = 600;
const SEARCHED: i32 = 6;
/// A support is fitted to this many, which tell each of its weights to a few hundredths.
const SUPPORT_ROWS: usize = 3000;
/// A flow must take this share off the squared error of the last value.
const WORTHWHILE: f64 = 0.1;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Term {
    /// The number of its predictor.
    pub predictor: usize,
    /// Whether it follows the sun, and so is taken over the clear-sky curve as the readings are.
    is_sunlight: bool,
    /// m: for each fixed station in order, and elsewhere.
    usual: Vec<(u32, f64)>,
    mean: f64,
    /// ρ and v.
    pub persistence: f64,
    flow: Point,
    #[serde(default)]
    pub support: Support,
    /// The squared error of its interpolation between the stations, over its variance about m.
    pub between: f64,
}

#[derive(Clone, Copy)]
pub struct Value {
    pub value: f64,
    /// In steps. It is infinite if there is only the usual value.
    pub age: f64,
    pub usual: f64,
    /// As a stencil's.
    pub remoteness: f64,
}

fn stencils(locator: &Locator, scene: Scene) -> Vec<Stencil> {
    let places = scene.record.places.par_iter().zip(scene.record.points());
    places
        .map(|(place, point)| locator.stencil(place.name.as_deref(), point))
        .collect()
}

/// The correlation about zero of some pairs, and no less than zero.
fn correlation(pairs: impl Iterator<Item = [f64; 2]>) -> f64 {
    let [aa, ab, bb] = pairs.fold([0.0; 3], |[aa, ab, bb], [a, b]| {
        [aa + a * a, ab + a * b, bb + b * b]
    });
    (ab / (aa * bb).sqrt()).max(0.0)
}

impl Term {
    /// It is `None` if the predictor reaches too few of the rows.
    pub fn new(number: usize, predictor: &Predictor, scene: Scene) -> Option<Self> {
        const FEWEST: usize = 8;
        let record = scene.record;
        let mut locator = Locator::new(predictor, Support::default());
        let stencils = stencils(&locator, scene);
        let mut term = Self {
            predictor: number,
            persistence: 1.0,
            ..Self::default()
        };
        let read = |term: &Self| {
            let values = term
                .through(&locator, &stencils, scene, AsOf::lead(0))
                .into_iter()
                .enumerate();
            Vec::from_iter(
                values
                    .filter(|own| own.1.age == 0.0)
                    .map(|(row, own)| (row, own.value)),
            )
        };
        let mut known = read(&term);
        if known.len() < FEWEST {
            return None;
        }
        if !predictor.is_lasting && follows_the_sun(&known, scene) {
            term.is_sunlight = true;
            known = read(&term);
        }
        term.mean = moments(known.iter().map(|own| own.1)).0;
        let (stations, mut by_station) = (record.stations(), BTreeMap::<u32, Vec<f64>>::new());
        for &(row, value) in &known {
            by_station
                .entry(stations[record.stamps[row].site as usize])
                .or_default()
                .push(value);
        }
        if 3 * by_station.len() <= known.len() && !predictor.is_lasting {
            term.usual = by_station
                .into_iter()
                .map(|(station, own)| (station, moments(own.into_iter()).0))
                .collect();
        }

        // The rest is learnt from a few rows.
        let stride = known.len().div_ceil(ROWS) | 1;
        let some = scene.at(known
            .iter()
            .step_by(stride)
            .map(|own| record.stamps[own.0])
            .collect());
        let scene = scene.of(&some);
        let now = term.through(&locator, &stencils, scene, AsOf::lead(0));
        let others = Vec::from_iter(stencils.iter().map(|own| locator.without_own(own)));
        let interpolated = term.through(&locator, &others, scene, AsOf::lead(0));
        let misses = now
            .iter()
            .zip(&interpolated)
            .filter(|own| own.1.age == 0.0)
            .map(|(a, b)| (a.value - b.value).powi(2));
        let variance = moments(now.iter().map(|own| (own.value - own.usual).powi(2))).0;
        term.between = Some(moments(misses).0 / variance)
            .filter(|own| own.is_finite())
            .unwrap_or(0.0);
        let mut best = ([0.0; 2], term.persistence_along(&locator, scene)([0.0; 2]));
        if predictor.is_read && locator.spacing.is_finite() && !term.usual.is_empty() {
            let moving = climbed(locator.spacing, term.persistence_along(&locator, scene));
            if 1.0 - moving.1.powi(2) < (1.0 - WORTHWHILE) * (1.0 - best.1.powi(2)) {
                best = moving;
            }
        }
        term.flow = best.0;
        if let Some(interval) = predictor.image_interval() {
            let rows = known
                .iter()
                .map(|own| own.0)
                .step_by(known.len().div_ceil(SUPPORT_ROWS) | 1);
            let readings = record.pick(&Vec::from_iter(rows));
            term.support = term.fitted_support(&mut locator, scene.of(&readings), interval);
            locator.support = term.support;
            best.1 = term.persistence_along(&locator, scene)(term.flow);
        }
        term.persistence = best.1.min(0.9999);
        Some(term)
    }

    /// For each flow, the correlation of its values at some rows with those upwind a step before.
    fn persistence_along(&self, locator: &Locator, scene: Scene) -> impl Fn(Point) -> f64 + Sync {
        let still = stencils(locator, scene);
        let now = self.through(locator, &still, scene, AsOf::lead(0));
        let before = |&stamp: &Stamp| Stamp {
            step: stamp.step - 1,
            ..stamp
        };
        let earlier = scene.at(scene.record.stamps.iter().map(before).collect());
        move |flow| {
            let upwind = |point: Point| locator.stencil(None, [0, 1].map(|k| point[k] - flow[k]));
            let moved = (flow != [0.0; 2])
                .then(|| Vec::from_iter(earlier.points().into_iter().map(upwind)));
            let before = self.through(
                locator,
                moved.as_ref().unwrap_or(&still),
                scene.of(&earlier),
                AsOf::lead(0),
            );
            let pairs = now.iter().zip(&before).filter(|own| own.1.age.is_finite());
            correlation(pairs.map(|(a, b)| [a.value - a.usual, b.value - a.usual]))
        }
    }

    /// The support that suits some readings, of images that come at this interval.
    fn fitted_support(&self, locator: &mut Locator, scene: Scene, interval: f64) -> Support {
        let record = scene.record;
        let support = Support {
            interval,
            drift: self.flow.map(|speed| speed * interval),
            ..Support::default()
        };
        let views: [_; VIEWS] = std::array::from_fn(|view| {
            locator.support = support.only(view);
            self.through(locator, &stencils(locator, scene), scene, AsOf::lead(0))
        });
        // A fixed station has a level of its own, which says nothing of the support.
        let groups = match self.usual.is_empty() {
            true => vec![Vec::from_iter(0..record.stamps.len())],
            false => record.by_place(),
        };
        let mut rows = Vec::new();
        for group in groups {
            let mean = |of: &dyn Fn(usize) -> f64| moments(group.iter().map(|&row| of(row))).0;
            let means = views.each_ref().map(|view| mean(&|row| view[row].value));
            let level = mean(&|row| record.values[row]);
            let centred =
                |row: usize| std::array::from_fn(|view| views[view][row].value - means[view]);
            rows.extend(
                group
                    .iter()
                    .map(|&row| (centred(row), record.values[row] - level)),
            );
        }
        support.fitted(&rows)
    }

    /// Its value at each row.
    pub fn at(&self, predictors: &[Predictor], scene: Scene, as_of: AsOf) -> Vec<Value> {
        let locator = Locator::new(&predictors[self.predictor], self.support);
        self.through(&locator, &stencils(&locator, scene), scene, as_of)
    }

    fn through(
        &self,
        locator: &Locator,
        stencils: &[Stencil],
        scene: Scene,
        as_of: AsOf,
    ) -> Vec<Value> {
        let record = scene.record;
        let points = record.points();
        let last_value = |stamp: &Stamp| {
            let (stencil, point) = (&stencils[stamp.site as usize], points[stamp.site as usize]);
            let time = stamp.step as f64 + record.offset(stamp);
            let origin = as_of.origin(stamp.step) as f64;
            if let Some(value) = locator.at(stencil, time, origin) {
                return Some((value, 0.0));
            }
            let last = locator.last_time(stencil, time, origin)?;
            let upwind = [0, 1].map(|axis| point[axis] - (time - last) * self.flow[axis]);
            let value = match self.flow == [0.0; 2] {
                true => locator.at(stencil, last, origin),
                false => locator.at(&locator.stencil(None, upwind), last, origin),
            };
            Some((value?, time - last))
        };
        let mut found: Vec<_> = record
            .stamps
            .par_iter()
            .with_min_len(512)
            .map(last_value)
            .collect();
        if let Some(envelope) = scene.envelope.filter(|_| self.is_sunlight) {
            let then = |(stamp, own): (&Stamp, &Option<(f64, f64)>)| Stamp {
                step: stamp.step - own.map_or(0, |own| own.1.round() as i64),
                ..*stamp
            };
            let lights =
                envelope.lights(&scene.at(record.stamps.iter().zip(&found).map(then).collect()));
            for (own, light) in found.iter_mut().zip(lights) {
                // Twilight's ratio is too rough to be carried on.
                *own = own
                    .filter(|own| light.is_lit || light.is_day() && own.1 == 0.0)
                    .map(|(value, age)| (value * light.bright / light.scale, age));
            }
        }
        let (stations, usual): (Vec<u32>, Vec<f64>) = self.usual.iter().copied().unzip();
        let numbers = record.among(&stations);
        let completed = |(stamp, own): (&Stamp, Option<(f64, f64)>)| {
            let usual = numbers[stamp.site as usize].map_or(self.mean, |k| usual[k]);
            let (value, age) = own.unwrap_or((usual, f64::INFINITY));
            Value {
                value: if age == 0.0 {
                    value
                } else {
                    usual + self.persistence.powf(age) * (value - usual)
                },
                age,
                usual,
                remoteness: stencils[stamp.site as usize].remoteness,
            }
        };
        record.stamps.iter().zip(found).map(completed).collect()
    }
}

/// Whether some rows' values are small in the lowest light, beside those by day.
fn follows_the_sun(known: &[(usize, f64)], scene: Scene) -> bool {
    let Some(lights) = scene.envelope.map(|own| own.lights(scene.record)) else {
        return false;
    };
    let light = |row: usize| lights[row].level / lights[row].bright;
    let [low, high] =
        [0.05, 0.5].map(|level| quantile(known.iter().map(|own| light(own.0)).collect(), level));
    let size = |from: f64, to: f64| {
        moments(
            known
                .iter()
                .filter(|own| (from..=to).contains(&light(own.0)))
                .map(|own| own.1.abs()),
        )
        .0
    };
    size(0.0, low) < 0.25 * size(high, f64::INFINITY)
}

/// The highest point of a function, and its value there, on ever finer lattices.
fn climbed(spacing: f64, height: impl Fn(Point) -> f64 + Sync) -> (Point, f64) {
    let mut best = ([0.0; 2], 0.0);
    for (reach, stride) in [(SEARCHED, 2.0), (1, 1.0), (1, 0.5), (1, 0.25), (1, 0.125)] {
        let steps =
            (-reach..=reach).flat_map(|east| (-reach..=reach).map(move |north| [east, north]));
        let points =
            Vec::from_iter(steps.map(|own| {
                [0, 1].map(|axis| best.0[axis] + f64::from(own[axis]) * stride * spacing)
            }));
        let heights = points.into_par_iter().map(|point| (point, height(point)));
        best = heights
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .expect("there are points");
    }
    best
}
