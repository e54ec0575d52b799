//! The yardstick that readings are screened against.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{LatentModel, Sample};
use crate::data::Series;
use crate::error::Result;
use crate::latent::{Continuum, Equation, StationNoise, Sum, Term};
use crate::likelihood::Gaussian;
use crate::linalg::Linearised;
use crate::parameter::Parameters;
use crate::solver;

/// A continuum model, which is quick for any family's data because it needs no
/// mesh.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Screen {
    pub equation: Equation,
    pub parameters: Parameters,
}

impl Screen {
    pub const MOST_STATIONS: usize = 300;

    /// Whether a series is a fixed network, whose stations can be checked
    /// against one another.
    pub fn suits(series: &Series) -> bool {
        series.sites.iter().all(|site| site.variable == 0)
            && series
                .network()
                .is_some_and(|stations| (3..=Self::MOST_STATIONS).contains(&stations))
    }

    /// One field with white noise, and with station noise if that is asked for.
    pub fn model(equation: Equation, station_noise: bool) -> LatentModel {
        let mut sum = Sum::of_field(Continuum::new(equation), equation.step);
        sum.terms
            .extend(station_noise.then(|| Term::other(Arc::new(StationNoise::ar1()))));
        LatentModel::new(sum, Arc::new(Gaussian::default()))
    }

    /// For each row, how far it is from its prediction if it is an outlier, and
    /// otherwise zero.
    pub fn misses(&self, sample: &Sample) -> Result<Vec<f64>> {
        let series = sample.of(sample.record.clone()).series()?;
        let model = Self::model(self.equation, sample.station_noise);
        let weights = model.weights(&Linearised::constant(self.parameters.clone()), &series)?;
        solver::misses(
            model.sum,
            &self.parameters,
            &weights,
            series,
            sample.columns().get(.., sample.trend.count()..),
        )
    }
}

impl Sample {
    /// This sample with each outlier's squared miss added to its variance, if
    /// the model down-weights them.
    pub fn screened(mut self) -> Result<Self> {
        let misses = self
            .screen
            .as_ref()
            .map(|screen| screen.misses(&self))
            .transpose()?;
        self.discounts = misses.map(|misses| misses.iter().map(|miss| miss * miss).collect());
        Ok(self)
    }
}
