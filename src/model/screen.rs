//! The yardstick that readings are screened against.

use std::sync::Arc;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{LatentModel, Sample};
use crate::data::Series;
use crate::error::Result;
use crate::latent::{Continuum, Equation, StationNoise, Sum, Term};
use crate::likelihood::Gaussian;
use crate::linalg::{Linearised, dense};
use crate::mesh::geometry::divide;
use crate::parameter::Parameters;
use crate::solver;

/// A continuum model, which is quick for any family's data because it needs no
/// mesh.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Screen {
    pub equation: Equation,
    pub parameters: Parameters,
    /// Stations are checked within compact groups of up to this many, since the
    /// cost is cubic in their number. An older model checks them all together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<usize>,
}

impl Screen {
    pub const MOST_STATIONS: usize = 300;
    pub const GROUP: usize = 50;

    /// Whether a series is a fixed network, whose stations can be checked
    /// against one another.
    pub fn suits(series: &Series) -> bool {
        series.sites.iter().all(|site| site.variable == 0)
            && series
                .network()
                .is_some_and(|stations| (3..=Self::MOST_STATIONS).contains(&stations))
    }

    pub fn has_station_noise(at: &Parameters) -> bool {
        at.get("station_sd").is_some()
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
        let model = Self::model(self.equation, Self::has_station_noise(&self.parameters));
        let at = Linearised::constant(self.parameters.clone());
        let columns = sample.columns();
        let residual = columns.get(.., sample.trend.count()..);
        let count = self
            .group
            .map_or(1, |size| series.sites.len().div_ceil(size));
        let mut groups = vec![0; series.sites.len()];
        let mut places = Vec::from_iter(series.sites.iter().map(|site| site.point).enumerate());
        divide(&mut places, 0..count, &mut groups);
        let of_group = |group: usize| {
            let (part, rows) = series.part(&series.runs, |site| groups[site] == group);
            let weights = model.weights(&at, &part)?;
            let residual = dense::rows(residual, &rows);
            let misses = solver::misses(
                model.sum.clone(),
                &at.value,
                &weights,
                part.into(),
                residual.as_ref(),
            )?;
            Ok(rows.into_iter().zip(misses))
        };
        let found: Vec<_> = (0..count)
            .into_par_iter()
            .map(of_group)
            .collect::<Result<_>>()?;
        let mut misses = vec![0.0; residual.nrows()];
        found
            .into_iter()
            .flatten()
            .for_each(|(row, miss)| misses[row] = miss);
        Ok(misses)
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
