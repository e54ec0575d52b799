//! The daily envelope of sunlight, under which clouds come and go.
//!
//! Each plant has a clear-sky curve E, and the model is of the index k. With m the mean of k,
//!
//! ```text
//! reading = m E + √(E (E + 2c)) (k − m).
//! ```
//!
//! By day that is nearly E k. At dawn and dusk, where the plain ratio is mostly the error of E, the
//! small c draws k towards its mean.

mod daylight;
mod fit;
mod plant;
mod sun;

use serde::{Deserialize, Serialize};

use self::plant::{Plant, Sighting};
use self::sun::Path;
use super::Record;

/// Above this share of its bright readings, no cloud takes a plant to this share of E.
const BROAD_DAY: f64 = 0.2;
const NO_OUTPUT: f64 = 0.005;

/// How low light is treated. The first three are shares of a plant's bright readings.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Twilight {
    /// Below the first, E is zero. Below the second, the readings say nothing of the clouds.
    dark: f64,
    dim: f64,
    /// c and m.
    softening: f64,
    mean_index: f64,
    /// E is also zero while the sine of the sun's height is below this.
    horizon: f64,
}

/// That of model files up to version 5.
impl Default for Twilight {
    fn default() -> Self {
        Self {
            dark: 0.02,
            dim: 0.08,
            softening: 0.0,
            mean_index: 0.0,
            horizon: -1.0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Envelope {
    #[serde(flatten)]
    path: Path,
    power: f64,
    /// The unit of the usual plant's E, and the level of its bright readings.
    peak: f64,
    bright: f64,
    /// What the usual plant's readings have beyond their index's error, in the dark and in dim light.
    errors: [f64; 2],
    #[serde(default)]
    twilight: Twilight,
    /// The plant at a place with no station.
    #[serde(default)]
    usual: Plant,
    /// Each station's own, in order.
    #[serde(default)]
    plants: Vec<(u32, Plant)>,
    /// The highest reading of each station whose inverters clip.
    #[serde(default)]
    pub clips: Vec<(u32, f64)>,
}

/// The envelope at one place and time.
#[derive(Clone, Copy)]
pub struct Light {
    /// A reading is `offset` + `scale` × k. Both are zero at night.
    offset: f64,
    pub scale: f64,
    /// E, and the level of the plant's bright readings.
    pub level: f64,
    pub bright: f64,
    /// The standard deviation that it has beyond its index's.
    pub error: f64,
    /// Whether it tells of the clouds.
    pub is_lit: bool,
    /// The reading below which the plant is off, if the sun is high enough to tell.
    off: f64,
}

impl Light {
    pub fn is_day(&self) -> bool {
        self.scale > 0.0
    }

    /// k, or NaN if the light is too low.
    pub fn index(&self, reading: f64) -> f64 {
        if self.is_lit {
            (reading - self.offset) / self.scale
        } else {
            f64::NAN
        }
    }

    pub fn reading(&self, index: f64) -> f64 {
        self.offset + self.scale * index
    }

    /// Whether a reading is of a plant that is off in broad daylight.
    pub fn is_outage(&self, reading: f64) -> bool {
        reading <= self.off
    }
}

impl Envelope {
    /// The length of a day, in the record's unit of time.
    pub fn day(&self) -> f64 {
        self.path.day
    }

    /// The light at each row.
    pub fn lights(&self, record: &Record) -> Vec<Light> {
        let own = |station: u32| self.plant_of(station).unwrap_or(&self.usual);
        let plants = Vec::from_iter(record.stations().into_iter().map(own));
        let moments = self.path.moments(record, &record.stamps);
        let each = record.stamps.iter().zip(&moments);
        each.map(|(stamp, moment)| {
            self.light(plants[stamp.site as usize], self.path.direction(moment))
        })
        .collect()
    }

    fn plant_of(&self, station: u32) -> Option<&Plant> {
        let k = self
            .plants
            .binary_search_by_key(&station, |own| own.0)
            .ok()?;
        Some(&self.plants[k].1)
    }

    fn light(&self, plant: &Plant, sun: [f64; 3]) -> Light {
        let Twilight {
            dark,
            dim,
            horizon,
            softening,
            mean_index,
        } = self.twilight;
        let bright = plant.size * self.bright;
        let level = plant.size * self.peak * plant.at(&Sighting::new(sun, self.power, 0.0));
        let level = if level > dark * bright && sun[2] > horizon {
            level
        } else {
            0.0
        };
        let scale = (level * (level + 2.0 * softening * bright)).sqrt();
        let is_lit = level > dim * bright;
        Light {
            offset: mean_index * (level - scale),
            scale,
            level,
            bright,
            error: if is_lit {
                0.0
            } else {
                plant.size * self.errors[usize::from(level > 0.0)]
            },
            is_lit,
            off: if level > BROAD_DAY * bright {
                NO_OUTPUT * level
            } else {
                f64::NEG_INFINITY
            },
        }
    }

    /// Gives a size to each station that has joined a fleet of unequal plants. It comes from the
    /// first reading in broad daylight, so it is the same however the readings arrive, and the
    /// station's level takes up the rest.
    pub fn welcome(&mut self, record: &Record) {
        if self
            .plants
            .iter()
            .all(|own| (0.7..1.4).contains(&own.1.size))
        {
            return;
        }
        let stations = record.stations();
        let station = |row: usize| stations[record.stamps[row].site as usize];
        let joined = record.filter(|row| self.plant_of(station(row)).is_none());
        for (row, light) in self.lights(&joined).into_iter().enumerate() {
            let (station, value) = (
                stations[joined.stamps[row].site as usize],
                joined.values[row],
            );
            if let Err(k) = self.plants.binary_search_by_key(&station, |own| own.0)
                && light.off > 0.0
                && value > 0.0
            {
                let size = value / light.reading(self.twilight.mean_index);
                self.plants
                    .insert(k, (station, Plant { size, ..self.usual }));
            }
        }
    }
}
