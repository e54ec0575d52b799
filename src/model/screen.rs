//! The yardstick that readings are screened against.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Sample;
use crate::covariance::Continuum;
use crate::data::Series;
use crate::engine;
use crate::error::Result;
use crate::family::Equation;
use crate::parameters::Parameters;

/// A continuum model, which is quick for any family's data because it needs no mesh.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Screen {
    pub equation: Equation,
    pub parameters: Parameters,
}

impl Screen {
    pub const MOST_STATIONS: usize = 300;

    /// Whether a series is a fixed network, whose stations can be checked against one another.
    pub fn suits(series: &Series) -> bool {
        series.sites.iter().all(|site| site.variable == 0)
            && series.network().is_some_and(|stations| (3..=Self::MOST_STATIONS).contains(&stations))
    }

    /// For each row, how far it is from its prediction if it is an outlier, and otherwise zero.
    pub fn misses(&self, sample: &Sample) -> Result<Vec<f64>> {
        let (series, columns) = (sample.of(sample.record.clone()).series()?, sample.columns());
        engine::misses(
            Arc::new(Continuum::new(self.equation)),
            &self.parameters,
            series,
            columns.get(.., sample.trend.count()..),
        )
    }
}

impl Sample {
    /// This sample with each outlier's squared miss added to its variance, if the model down-weights them.
    pub fn screened(mut self) -> Result<Self> {
        let misses = self.screen.as_ref().map(|screen| screen.misses(&self)).transpose()?;
        self.discounts = misses.map(|misses| misses.iter().map(|miss| miss * miss).collect());
        Ok(self)
    }
}
