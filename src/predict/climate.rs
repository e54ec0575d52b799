//! Draws of what is unknown of the mean at places with no station.

use std::sync::Arc;

use faer::prelude::*;
use rand_chacha::ChaCha8Rng;

use super::Kriging;
use crate::data::{Record, Series, Site};
use crate::error::Result;
use crate::latent::{StaticField, Sum};
use crate::linalg::{dense, gaussian};
use crate::mesh::Point;
use crate::model::{Climate, Harmonic, Map};
use crate::parameter::Parameters;
use crate::solver::sampler::{self, Draws, Sampler};

/// The kriging error of one of a climate's maps, at the places with no station.
pub struct MapErrors<'a> {
    climate: &'a Climate,
    harmonic: Harmonic,
    map: &'a Map,
    places: Vec<usize>,
    /// The share of its standard deviation that a companion leaves at each.
    shares: Vec<f64>,
    /// The map at the stations and at those places.
    sampler: Sampler,
    weights: Mat<f64>,
}

impl<'a> Kriging<'a> {
    pub(super) fn map_errors(&self, targets: &Record) -> Result<Vec<MapErrors<'a>>> {
        let Some(climate) = &self.sample.climate else {
            return Ok(Vec::new());
        };
        let (places, points) = climate.unvisited(targets);
        let listed =
            |points: &[Point]| points.iter().map(|&point| (0, Site::from(point))).collect();
        let series = Arc::new(Series::listing(1, listed(&climate.points), listed(&points)));
        let exponential = Sum::of_field(StaticField::matern(0.5), 1.0);
        let of_map = |(harmonic, map): &'a (Harmonic, Map)| {
            let at = Parameters::default()
                .with("range", &[map.range])
                .with("sd", &[map.sd]);
            Ok(MapErrors {
                climate,
                harmonic: *harmonic,
                map,
                places: places.clone(),
                shares: points.iter().map(|&point| map.left(point).sqrt()).collect(),
                sampler: sampler::choose(&exponential, &at, &series, &self.model.solver)?,
                weights: map.kriging(&climate.points, &points)?.0,
            })
        };
        climate
            .means
            .iter()
            .filter(|_| !places.is_empty())
            .map(of_map)
            .collect()
    }
}

impl MapErrors<'_> {
    /// Adds a draw for each generator to a column of `out`, whose rows are the
    /// targets. A `noisy` one has each place's nugget too.
    pub fn add(
        &self,
        targets: &Record,
        generators: &mut [ChaCha8Rng],
        noisy: bool,
        out: &mut Mat<f64>,
    ) {
        let Draws {
            rows: mut estimates,
            targets: mut errors,
        } = (self.sampler)(generators);
        for (j, generator) in generators.iter_mut().enumerate() {
            for (station, estimate) in estimates.col_as_slice_mut(j).iter_mut().enumerate() {
                *estimate += self.map.scatter(station).sqrt() * gaussian(generator);
            }
            for error in errors.col_as_slice_mut(j).iter_mut().filter(|_| noisy) {
                *error += self.map.nugget * gaussian(generator);
            }
        }
        // A draw of the map, less its kriging from the stations' estimates.
        dense::add_product(
            errors.as_mut(),
            -1.0,
            self.weights.transpose(),
            estimates.as_ref(),
        );
        for (row, stamp) in targets.stamps.iter().enumerate() {
            if let Ok(place) = self.places.binary_search(&(stamp.site as usize)) {
                let wave = self.shares[place]
                    * self.climate.unit(targets, stamp.site as usize)
                    * self.harmonic.at(targets.elapsed(stamp));
                (0..out.ncols()).for_each(|j| out[(row, j)] += wave * errors[(place, j)]);
            }
        }
    }
}
