//! Measurement noise: white on every reading, and optionally AR(1) at each station.

use super::Coordinate;
use crate::linalg::{Dual, Real};
use crate::parameters::Parameters;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Noise<T = f64> {
    /// σ₀.
    pub sd: T,
    /// The stationary standard deviation of a station's own noise, and its correlation over one step.
    pub station_sd: T,
    pub station_correlation: T,
}

impl<T: Copy + Default> Noise<T> {
    pub fn of(at: &Parameters<T>, variable: usize) -> Self {
        Self {
            sd: at.of("noise_sd", variable),
            station_sd: at.of("station_sd", variable),
            station_correlation: at.number("station_correlation"),
        }
    }
}

impl Noise<Dual> {
    /// The covariance of a station's own noise over this many steps.
    pub fn station_covariance(&self, lag: usize) -> Dual {
        self.station_sd.powi(2) * self.station_correlation.powi(lag as i32)
    }
}

impl Noise {
    /// The noise's parameters, in units of the field's standard deviation, which starts at `start`.
    pub fn coordinates(
        &self,
        stations: bool,
        variables: usize,
        start: f64,
        field_sd: impl Fn(&Parameters<Dual>, usize) -> Dual + Copy + Send + Sync + 'static,
    ) -> Vec<Coordinate> {
        let mut coordinates =
            vec![Coordinate::ratio("noise_sd", self.sd / start).repeated(variables).in_units(field_sd)];
        if stations {
            coordinates.push(
                Coordinate::ratio("station_sd", self.station_sd / start)
                    .repeated(variables)
                    .in_units(field_sd),
            );
            coordinates.push(Coordinate::between(
                "station_correlation",
                self.station_correlation,
                [0.0, 0.9999],
            ));
        }
        coordinates
    }

    /// The steps in which a station's noise fades to this fraction.
    pub fn memory(&self, fraction: f64) -> f64 {
        fraction.ln() / self.station_correlation.ln()
    }
}
