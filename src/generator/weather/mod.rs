//! The `weather` family of Bourotte: several variables at a network of
//! stations, as transforms of one multivariate Gaussian field. Rain is a
//! censored component, and the other variables have one margin for wet days and
//! one for dry days.

mod gibbs;
mod initial;
mod margins;

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use margins::{Normal, Rain, wave};

use super::{DrawRequest, Drawer, Generator, nearest_margins};
use crate::data::{Record, Transform};
use crate::latent::{Component, Gneiting, Kernel, Sum};
use crate::likelihood::{Gaussian, Weights};

use crate::error::Result;
use crate::linalg::Linearised;
use crate::pairwise::{self, Law, Reading};
use crate::parameter::Parameters;
use crate::parameter::{Parameter, Scales, Start};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Margin {
    Rain(Rain),
    /// On dry days, on wet days, and on days when the station's rain is not
    /// known.
    Normal([Normal; 3]),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Weather {
    pub latent: Gneiting,
    /// The variable that is rain, if one is.
    pub rain: Option<u16>,
    /// The length of a year in the clock's unit, if the margins have seasons.
    pub year: Option<f64>,
    /// What each variable goes through before its margin.
    pub transforms: Vec<Transform>,
    /// For each place of the data, its margin.
    margins: Vec<Option<Margin>>,
}

/// What a station and a time are to the other variables there.
type Occasion = (u32, i64, [u64; 2]);

fn occasion(record: &Record, row: usize) -> Occasion {
    let stamp = record.stamps[row];
    (
        stamp.replicate,
        stamp.step,
        record.places[stamp.site as usize]
            .position
            .map(f64::to_bits),
    )
}

impl Weather {
    fn wave(&self, record: &Record, step: i64) -> [f64; 3] {
        wave(
            self.year
                .map(|year| (record.clock.elapsed(step) / year).fract()),
        )
    }

    /// The covariance of the latent readings, with their noise.
    pub fn kernel(&self, at: &Linearised<Parameters>, lags: usize) -> Result<Kernel> {
        let noise = Weights::shared(&Gaussian::default(), at, self.latent.variables())?;
        Ok(Sum::of_field(self.latent.clone(), self.latent.step)
            .kernel(at, lags)?
            .with_noise(&noise))
    }

    /// The margin of each of a record's places.
    fn margins(&self, record: &Record) -> Vec<&Margin> {
        nearest_margins(record, &self.margins)
    }

    /// For each row, 0 if its station is dry at the time, 1 if it is wet, and 2
    /// if that is not known.
    fn wetness(&self, record: &Record) -> Vec<usize> {
        let rain =
            (0..record.stamps.len()).filter(|&row| Some(record.variable(row) as u16) == self.rain);
        let known: HashMap<Occasion, usize> = rain
            .map(|row| (occasion(record, row), usize::from(record.values[row] > 0.0)))
            .collect();
        (0..record.stamps.len())
            .map(|row| known.get(&occasion(record, row)).copied().unwrap_or(2))
            .collect()
    }
}

impl Generator for Weather {
    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        self.latent.parameters(start)
    }

    fn scales(&self, at: &Parameters) -> Result<Scales> {
        self.latent.first_scales(at)
    }

    fn choices(&self) -> serde_json::Value {
        serde_json::json!({ "family": "weather", "seasons": self.year.is_some() })
    }
    fn readings(&self, record: &Record) -> Vec<Reading> {
        let margins = self.margins(record);
        let wetness = self.wetness(record);
        let reading = |(row, &value): (usize, &f64)| {
            let stamp = record.stamps[row];
            let transform = self.transforms[record.variable(row)];
            let wave = self.wave(record, stamp.step);
            match margins[stamp.site as usize] {
                Margin::Rain(rain) => Reading {
                    value: rain.score(wave, value),
                    censored: value <= 0.0,
                    ..Reading::default()
                },
                Margin::Normal(normals) => Reading {
                    value: normals[wetness[row]].score(wave, transform.forward(value)),
                    ..Reading::default()
                },
            }
        };
        record.values.iter().enumerate().map(reading).collect()
    }

    fn has_margin(&self, place: usize) -> bool {
        self.margins[place].is_some()
    }

    fn law(&self, at: &Linearised<Parameters>, lags: usize) -> Result<Law<'_>> {
        Ok(Law {
            log_density: pairwise::censored,
            ..pairwise::gaussian(self.kernel(at, lags)?, self.latent.variables())
        })
    }

    fn memory(&self) -> Option<usize> {
        Some(gibbs::MEMORY)
    }

    fn drawer<'a>(&'a self, request: DrawRequest<'a>) -> Result<Drawer<'a>> {
        gibbs::drawer(self, request, &[])
    }
}

/// A total of rain that a draw must have over some consecutive steps at one
/// place.
pub struct Total {
    /// The targets that it covers.
    pub targets: Vec<usize>,
    pub amount: f64,
}

impl Weather {
    /// Draws that have these totals exactly.
    pub fn splitter<'a>(
        &'a self,
        request: DrawRequest<'a>,
        totals: &'a [Total],
    ) -> Result<Drawer<'a>> {
        gibbs::drawer(self, request, totals)
    }
}
