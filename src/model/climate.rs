//! What each station has of its own in the mean, and how the spread varies.
//!
//! A reading is F b + d(s, t) + σ(s, t) z, where z is the sum of the components
//! and the noise. The trend F b is the whole network's, and
//!
//! ```text
//! d(s, t) = Σ_k d_k(s) f_k(t),    log σ(s, t) = e(s) + Σ_k e_k f_k(t),
//! ```
//!
//! for some harmonics f_k. The maps d_k and e are known at the stations, and
//! kriged elsewhere.

use std::f64::consts::TAU;

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use super::Sample;
use crate::data::Record;
use crate::error::Result;
use crate::linalg::{dense, moments};
use crate::mesh::Point;
use crate::mesh::geometry::distance;

/// A function of time. A period is in the data's unit.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Harmonic {
    Constant,
    Cosine(f64),
    Sine(f64),
}

impl Harmonic {
    /// The cosine and the sine of each of a period's first harmonics.
    pub fn of(period: f64, count: usize) -> impl Iterator<Item = Self> {
        (1..=count)
            .flat_map(move |k| [Self::Cosine, Self::Sine].map(|wave| wave(period / k as f64)))
    }

    pub fn at(self, time: f64) -> f64 {
        match self {
            Self::Constant => 1.0,
            Self::Cosine(period) => (TAU * (time / period).fract()).cos(),
            Self::Sine(period) => (TAU * (time / period).fract()).sin(),
        }
    }

    /// Its turns in a unit of time.
    pub fn frequency(self) -> f64 {
        match self {
            Self::Constant => 0.0,
            Self::Cosine(period) | Self::Sine(period) => period.recip(),
        }
    }
}

/// A static field with the covariance sd² exp(−2‖h‖/range), and a nugget that
/// is each station's own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Map {
    /// Its value at each station.
    pub values: Vec<f64>,
    pub mean: f64,
    pub sd: f64,
    pub range: f64,
    pub nugget: f64,
    /// Σ⁻¹ (b − mean), for the stations' raw estimates b and their covariance
    /// Σ.
    pub weights: Vec<f64>,
    /// The variance of the error in each raw estimate.
    pub errors: Vec<f64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub companions: Vec<Companion>,
}

/// What a station of another variable says of a map, at a place where this one has none.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Companion {
    pub point: Point,
    /// It is added to the kriged value.
    pub shift: f64,
    /// The share of the variance that is left.
    pub left: f64,
}

impl Map {
    pub fn covariance(&self, a: Point, b: Point) -> f64 {
        self.sd.powi(2) * (-2.0 * distance(a, b) / self.range).exp()
    }

    fn companion(&self, place: Point) -> Option<&Companion> {
        // Sheets that lie far apart leave fewer digits for a place.
        let is_there =
            |own: &&Companion| distance(own.point, place) <= 1e-12 * (place[0].abs() + self.range);
        self.companions.iter().find(is_there)
    }

    /// The share of the variance at a place that its companion leaves.
    pub fn left(&self, place: Point) -> f64 {
        self.companion(place).map_or(1.0, |own| own.left)
    }

    /// mean + kᵀ Σ⁻¹ (b − mean), at a place with no station.
    fn between(&self, stations: &[Point], place: Point) -> f64 {
        let each = stations.iter().zip(&self.weights);
        let kriged: f64 = each
            .map(|(&station, weight)| weight * self.covariance(station, place))
            .sum();
        self.mean + kriged + self.companion(place).map_or(0.0, |own| own.shift)
    }

    /// The variance of a station's raw estimate about the field.
    pub fn scatter(&self, station: usize) -> f64 {
        self.nugget.powi(2) + self.errors[station]
    }

    /// The Cholesky factor of Σ.
    pub fn root(&self, stations: &[Point]) -> Result<Mat<f64>> {
        dense::root(Mat::from_fn(stations.len(), stations.len(), |i, j| {
            self.covariance(stations[i], stations[j]) + if i == j { self.scatter(i) } else { 0.0 }
        }))
    }

    /// The kriging weights at some places, and the variance of the field that
    /// is left there. The errors are taken as independent.
    pub fn kriging(&self, stations: &[Point], places: &[Point]) -> Result<(Mat<f64>, Vec<f64>)> {
        let count = stations.len();
        let root = self.root(stations)?;
        let mut weights = Mat::from_fn(count, places.len(), |i, k| {
            self.covariance(stations[i], places[k])
        });
        // With Σ = L Lᵀ, the variance falls by ‖L⁻¹k‖², and the weights are
        // Σ⁻¹k.
        dense::solve_lower(root.as_ref(), weights.as_mut());
        let left = weights
            .col_iter()
            .map(|own| (self.sd.powi(2) - own.squared_norm_l2()).max(0.0))
            .collect();
        dense::solve_upper(root.as_ref(), weights.as_mut());
        Ok((weights, left))
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Climate {
    /// The stations, in order, and where they are.
    pub stations: Vec<u32>,
    pub points: Vec<Point>,
    /// Each f_k with its d_k.
    pub means: Vec<(Harmonic, Map)>,
    /// e, unless the stations vary alike.
    pub spread: Option<Map>,
    /// Each f_k with its e_k.
    pub cycle: Vec<(Harmonic, f64)>,
    /// The effective number of parameters in all of these.
    pub freedom: f64,
    /// The station and the level of each that has joined since the fit.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub newcomers: Vec<(u32, f64)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trend: Option<LevelledTrend>,
    /// Each variable's standard deviation, if there are several. d and σ are in those units.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub units: Vec<f64>,
    /// The maps of several variables lie this far apart on one plane, so that none informs another.
    #[serde(default)]
    pub spacing: f64,
}

/// A linear trend that the data chose. It may be part of a longer cycle, so it levels off
/// some way beyond the record, and a forecast that reaches further is unsure by all of it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LevelledTrend {
    pub slope: f64,
    /// The record's last time, and how far the trend goes on after it.
    pub end: f64,
    pub reach: f64,
}

impl LevelledTrend {
    /// What it adds to the variance of a forecast this far ahead.
    pub fn variance(&self, lead: f64) -> f64 {
        (self.slope * (lead - self.reach).max(0.0)).powi(2)
    }
}

/// The sum Σ_k term(k, site, f_k(time)) at each row of a record.
fn sum_at_rows(
    record: &Record,
    harmonics: &[Harmonic],
    term: impl Fn(usize, usize, f64) -> f64,
) -> Vec<f64> {
    let mut sums = Vec::with_capacity(record.stamps.len());
    for same in record
        .stamps
        .chunk_by(|a, b| a.step == b.step && record.offset(a) == record.offset(b))
    {
        let time = record.elapsed(&same[0]);
        let waves: Vec<f64> = harmonics.iter().map(|harmonic| harmonic.at(time)).collect();
        sums.extend(same.iter().map(|stamp| {
            let each = waves.iter().enumerate();
            each.map(|(k, &wave)| term(k, stamp.site as usize, wave))
                .sum::<f64>()
        }));
    }
    sums
}

impl Climate {
    /// The climate that only brings several variables to one scale.
    pub fn of_units(sample: &Sample) -> Self {
        let record = &sample.record;
        if record.variables.len() <= 1 {
            return Self::default();
        }
        let columns = sample.trend.columns(record, sample.response());
        let residual = columns.col_as_slice(columns.ncols() - 1);
        let sd = |rows: Vec<usize>| {
            Some(moments(rows.into_iter().map(|row| residual[row])).1)
                .filter(|&sd| sd > 0.0)
                .unwrap_or(1.0)
        };
        Self {
            units: record.by_variable().into_iter().map(sd).collect(),
            spacing: 1e3 * record.bounds(0..record.places.len()).diagonal(),
            ..Self::default()
        }
    }

    /// The unit of a record's place.
    pub fn unit(&self, record: &Record, place: usize) -> f64 {
        self.units
            .get(usize::from(record.places[place].variable))
            .copied()
            .unwrap_or(1.0)
    }

    /// Where each of a record's places lies on the maps.
    pub fn sheets(&self, record: &Record) -> Vec<Point> {
        let each = record.points().into_iter().zip(&record.places);
        each.map(|([east, north], place)| [east + f64::from(place.variable) * self.spacing, north])
            .collect()
    }

    /// For each of a record's places, which of the stations it is.
    pub fn numbers(&self, record: &Record) -> Vec<Option<usize>> {
        record.among(&self.stations)
    }

    /// A map at each of a record's places.
    fn at_places(&self, map: &Map, record: &Record) -> Vec<f64> {
        let value = |(number, place): (Option<usize>, Point)| match number {
            Some(station) => map.values[station],
            None => map.between(&self.points, place),
        };
        self.numbers(record)
            .into_iter()
            .zip(self.sheets(record))
            .map(value)
            .collect()
    }

    /// Whether the stations' levels are drawn towards a field, and not one common value.
    pub fn has_static_field(&self) -> bool {
        let is_field =
            |(harmonic, map): &(Harmonic, Map)| *harmonic == Harmonic::Constant && map.sd > 0.0;
        self.means.iter().any(is_field)
    }

    fn harmonics(&self) -> Vec<Harmonic> {
        self.means.iter().map(|mean| mean.0).collect()
    }

    /// d at each row.
    pub fn offsets(&self, record: &Record) -> Vec<f64> {
        let maps: Vec<_> = self
            .means
            .iter()
            .map(|(_, map)| self.at_places(map, record))
            .collect();
        let mut offsets = sum_at_rows(record, &self.harmonics(), |k, place, wave| {
            self.unit(record, place) * maps[k][place] * wave
        });
        if !self.newcomers.is_empty() {
            let (stations, levels): (Vec<u32>, Vec<f64>) = self.newcomers.iter().copied().unzip();
            let numbers = record.among(&stations);
            for (offset, stamp) in offsets.iter_mut().zip(&record.stamps) {
                *offset += numbers[stamp.site as usize].map_or(0.0, |k| levels[k]);
            }
        }
        if let Some(LevelledTrend { slope, end, reach }) = self.trend {
            for (offset, stamp) in offsets.iter_mut().zip(&record.stamps) {
                *offset -= slope * (record.elapsed(stamp) - end - reach).max(0.0);
            }
        }
        offsets
    }

    /// σ at each row.
    pub fn scales(&self, record: &Record) -> Vec<f64> {
        let (harmonics, sizes): (Vec<_>, Vec<_>) = self.cycle.iter().copied().unzip();
        let own = match &self.spread {
            Some(map) => self.at_places(map, record),
            None => vec![0.0; record.places.len()],
        };
        let cycle = sum_at_rows(record, &harmonics, |k, _, wave| sizes[k] * wave);
        cycle
            .iter()
            .zip(&record.stamps)
            .map(|(cycle, stamp)| {
                self.unit(record, stamp.site as usize) * (cycle + own[stamp.site as usize]).exp()
            })
            .collect()
    }

    /// The places of a record that are not stations, and where they are.
    pub fn unvisited(&self, record: &Record) -> (Vec<usize>, Vec<Point>) {
        let numbers = self.numbers(record);
        self.sheets(record)
            .into_iter()
            .enumerate()
            .filter(|&(place, _)| numbers[place].is_none())
            .unzip()
    }

    /// At each row, the variance of d that the stations leave, and what a new
    /// station would add to that. Both are zero at a station.
    pub fn variances(&self, record: &Record) -> Result<[Vec<f64>; 2]> {
        let (unvisited, points) = self.unvisited(record);
        let mut variances = vec![vec![[0.0; 2]; record.places.len()]; self.means.len()];
        for ((_, map), variances) in self.means.iter().zip(&mut variances) {
            const LOT: usize = 4096;
            for (places, points) in unvisited.chunks(LOT).zip(points.chunks(LOT)) {
                let kriged = map.kriging(&self.points, points)?.1;
                for ((&place, &point), field) in places.iter().zip(points).zip(kriged) {
                    variances[place] = [field, map.nugget.powi(2)].map(|own| own * map.left(point));
                }
            }
        }
        let harmonics = self.harmonics();
        Ok([0, 1].map(|part| {
            sum_at_rows(record, &harmonics, |k, place, wave| {
                variances[k][place][part] * (self.unit(record, place) * wave).powi(2)
            })
        }))
    }
}
