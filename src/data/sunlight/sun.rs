//! Where the sun stands at each reading.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};
use solar_positioning::time::JulianDate;
use solar_positioning::{Location, SolarPositions};

use crate::data::time::{Calendar, DAY, Style, Zone};
use crate::data::{Record, Stamp};

/// The Julian date at which 1970 began, and the lead of terrestrial time in seconds.
const EPOCH: f64 = 2_440_587.5;
const DELTA_T: f64 = 69.0;

/// The source of the sun's declination and of the equation of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Almanac {
    /// Spencer's (1971) series in the angle of the year, which serves any calendar.
    #[default]
    Spencer,
    /// Grena's (2012) third algorithm.
    Grena,
}

impl Almanac {
    pub fn for_calendar(calendar: Calendar) -> Self {
        if calendar.is_gregorian() {
            Self::Grena
        } else {
            Self::Spencer
        }
    }

    /// The apparent solar time at Greenwich, in days, and the declination.
    fn at(self, days: f64, calendar: Calendar) -> [f64; 2] {
        let by_grena = || {
            let time = JulianDate::new(EPOCH + days, DELTA_T).ok()?;
            let origin = Location {
                latitude: 0.0,
                longitude: 0.0,
            };
            let sun = SolarPositions::grena3()
                .at_from_julian(time, origin, 0.0, None)
                .ok()?;
            let (across, up) = sun.zenith_angle().to_radians().sin_cos();
            let (east, north) = sun.azimuth().to_radians().sin_cos();
            Some([
                0.5 + (-across * east).atan2(up) / TAU,
                (across * north).asin(),
            ])
        };
        (self == Self::Grena)
            .then(by_grena)
            .flatten()
            .unwrap_or_else(|| {
                let year = TAU * days / calendar.year();
                let [(s1, c1), (s2, c2)] = [year, 2.0 * year].map(f64::sin_cos);
                [
                    days + (0.001868 * c1 - 0.032077 * s1 - 0.014615 * c2 - 0.040849 * s2) / TAU,
                    0.006918 - 0.399912 * c1 + 0.070257 * s1 - 0.006758 * c2 + 0.000907 * s2,
                ]
            })
    }
}

/// When and where a reading was taken, as far as the sun is concerned.
#[derive(Clone, Copy)]
pub struct Moment {
    /// Apparent solar time, in days, less a constant.
    pub days: f64,
    declination: f64,
    /// The latitude less that of the network's centre.
    north: f64,
}

/// The sun's path over a network. The hour of noon is fitted, so the times may be in any zone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Path {
    /// The length of a day, in the record's unit of time.
    pub day: f64,
    /// The time of noon at the network's centre, in turns of the day.
    pub noon: f64,
    /// The latitude of the centre, in radians.
    pub latitude: f64,
    /// What is added to the sine of the sun's height, for twilight or for hills.
    pub lift: f64,
    #[serde(default)]
    pub almanac: Almanac,
    /// The zone whose summer time the record's clock keeps, if its times do not say so.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summer_time: Option<Zone>,
}

impl Path {
    pub fn moments(&self, record: &Record, stamps: &[Stamp]) -> Vec<Moment> {
        let style = record.clock.style;
        let mut last = (f64::NAN, [0.0; 2]);
        let moment = |stamp: &Stamp| {
            let days = record.elapsed(stamp) / self.day;
            if days != last.0 {
                let standard = self
                    .summer_time
                    .map_or(days, |zone| zone.instant(days * DAY) / DAY);
                let is_dated = style != Style::Numbers;
                last = (
                    days,
                    if is_dated {
                        self.almanac.at(standard, style.calendar())
                    } else {
                        [days, 0.0]
                    },
                );
            }
            let [east, north] = record.frame.centre.map_or([0.0; 2], |centre| {
                let position = record
                    .frame
                    .unwrapped(record.places[stamp.site as usize].position);
                [position[0] - centre[0], position[1] - centre[1]]
            });
            Moment {
                days: last.1[0] + east / 360.0,
                declination: last.1[1],
                north: north.to_radians(),
            }
        };
        stamps.iter().map(moment).collect()
    }

    /// The direction of the sun, towards the east, the north and the zenith. For its declination δ,
    /// its hour angle h and the latitude φ, the last is sin φ sin δ + cos φ cos δ cos h + lift.
    pub fn direction(&self, moment: &Moment) -> [f64; 3] {
        let (sin_phi, cos_phi) = (self.latitude + moment.north).sin_cos();
        let (sin_delta, cos_delta) = moment.declination.sin_cos();
        let (sin_h, cos_h) = (TAU * (moment.days - self.noon)).sin_cos();
        [
            -cos_delta * sin_h,
            cos_phi * sin_delta - sin_phi * cos_delta * cos_h,
            sin_phi * sin_delta + cos_phi * cos_delta * cos_h + self.lift,
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_almanacs_agree_to_a_degree() {
        for days in (0..100).map(|k| 19_000.0 + 3.71 * f64::from(k)) {
            let [a, b] =
                [Almanac::Spencer, Almanac::Grena].map(|own| own.at(days, Calendar::default()));
            let turns = a[0] - b[0];
            assert!(360.0 * (turns - turns.round()).abs() < 1.0 && turns != 0.0);
            assert!((a[1] - b[1]).to_degrees().abs() < 1.0);
        }
    }
}
