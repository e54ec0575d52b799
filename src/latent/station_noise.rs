//! Each station's own AR(1) noise: e_(t+1) = ρ e_t + σ √(1 − ρ²) ε.

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sprs::{CsMat, TriMat};

use super::{Component, Covariance, Part, Sampling, StateSpace, Transition};
use crate::error::Result;
use crate::linalg::{Dual, Real};
use crate::parameter::{List, Parameter, Parameters, Scalar, Start};

/// σ, for each variable.
const SD: List = List("station_sd");
/// ρ, over one step.
const CORRELATION: Scalar = Scalar("station_correlation");

/// Noise that persists at a station and is unrelated to any other's, with
/// `station_sd` and `station_correlation`.
///
/// ```
/// use driftfield::{Field, Formula, StationNoise};
///
/// let formula = Formula::new().field(Field::drifting()).plus(StationNoise::ar1());
/// ```
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct StationNoise {
    pub(crate) variables: usize,
}

impl StationNoise {
    /// An autoregression of order one.
    pub fn ar1() -> Self {
        Self { variables: 1 }
    }
}

impl Component for StationNoise {
    fn name(&self) -> &str {
        "station_noise"
    }

    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        vec![
            Parameter::sd(SD, start.scales.sd).repeated(self.variables),
            Parameter::between(CORRELATION, 0.5, [0.0, 0.9999]),
        ]
    }

    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let sds = at.read(SD)?;
        let correlation = at.read(CORRELATION)?;
        // C = σ² ρ^lag.
        Ok(Covariance::new(move |lag| {
            vec![Part::station(
                sds[lag.variables[0]].powi(2) * lag.power(correlation),
            )]
        }))
    }

    /// One state for each station.
    fn state_space(&self, sampling: &Sampling) -> Result<Option<StateSpace>> {
        let sites = sampling.sites();
        let stations: IndexSet<_> = sites
            .iter()
            .filter_map(|site| Some((site.station?, site.variable)))
            .collect();
        let mut projector = TriMat::new((sites.len(), stations.len()));
        for (row, site) in sites.iter().enumerate() {
            if let Some(state) = site
                .station
                .and_then(|station| stations.get_index_of(&(station, site.variable)))
            {
                projector.add_triplet(row, state, 1.0);
            }
        }
        let share = (sampling.substeps() as f64).recip();
        let transition = move |at: &Parameters<Dual>| {
            let sds = at.read(SD)?;
            // Over one of n substeps, the correlation is r = ρ^(1/n).
            let persistence = at.read(CORRELATION)?.powf(share);
            let count = stations.len();
            let matrix = CsMat::new(
                (count, count),
                (0..=count).collect(),
                (0..count).collect(),
                vec![persistence; count],
            );
            let start: Vec<Dual> = stations
                .iter()
                .map(|&(_, variable)| sds[usize::from(variable)])
                .collect();
            // σ √(1 − r²) keeps the variance at σ².
            let noise = start
                .iter()
                .map(|&sd| sd * (1.0 - persistence * persistence).sqrt())
                .collect();
            Ok(Transition::new(matrix, start, noise))
        };
        StateSpace::linear(sampling, projector.to_csr(), transition).map(Some)
    }

    fn memory(&self, at: &Parameters, fraction: f64, _: usize) -> Result<Option<usize>> {
        // The least k with ρ^k ≤ fraction.
        Ok(Some(
            (fraction.ln() / at.read(CORRELATION)?.ln()).ceil() as usize
        ))
    }

    fn is_by_station(&self) -> bool {
        true
    }

    fn variables(&self) -> usize {
        self.variables
    }

    fn settings(&self) -> Value {
        json!(self)
    }

    fn choices(&self) -> Value {
        json!({ "station_noise": "ar1" })
    }
}
