//! The map from working values to parameters.

use std::sync::Arc;

use faer::Mat;

use super::Coordinate;
use crate::error::{Result, input};
use crate::linalg::{Dual, Linearised};
use crate::parameters::Parameters;

/// The map from the working values of the free parameters to all the parameters.
pub struct Chart {
    coordinates: Arc<[Coordinate]>,
    /// The start, which is also the value of each parameter that is not free.
    pub start: Parameters,
    free: Vec<bool>,
    /// The parameters whose start was given, and not guessed.
    pub given: Vec<&'static str>,
}

impl Chart {
    /// `given` replaces the coordinates' own starts.
    pub fn new(
        mut coordinates: Vec<Coordinate>,
        given: &Parameters,
        is_fixed: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        let names: Vec<&str> = coordinates.iter().map(|coordinate| coordinate.name).collect();
        if let Some((name, _)) = given.iter().find(|entry| !names.contains(&entry.0)) {
            return Err(input!(
                "parameters.{name} is not a parameter of this model, which has {}",
                names.join(", ")
            ));
        }
        let mut start = Parameters::default();
        for coordinate in &mut coordinates {
            let value = match given.get(coordinate.name) {
                Some(value) => coordinate.start_at(&start, value)?,
                None => {
                    let working: Vec<Dual> = coordinate.start.iter().map(|&w| w.into()).collect();
                    coordinate.value(&start.constant(), &working).iter().map(|x| x.value).collect()
                }
            };
            start.set(coordinate.name, &value);
        }
        let free = coordinates.iter().map(|coordinate| !is_fixed(coordinate.name)).collect();
        let given = coordinates
            .iter()
            .map(|coordinate| coordinate.name)
            .filter(|name| given.get(name).is_some())
            .collect();
        Ok(Self { coordinates: coordinates.into(), start, free, given })
    }

    /// The coordinate that each working value belongs to, with its start.
    fn axes(&self) -> impl Iterator<Item = (&Coordinate, f64)> {
        let free = self.coordinates.iter().zip(&self.free).filter(|pair| *pair.1).map(|pair| pair.0);
        free.flat_map(|coordinate| coordinate.start.iter().map(move |&w| (coordinate, w)))
    }

    pub fn origin(&self) -> Vec<f64> {
        self.axes().map(|axis| axis.1).collect()
    }

    pub fn limits(&self) -> Vec<[f64; 2]> {
        self.axes().map(|axis| axis.0.limits).collect()
    }

    /// The parameter that each working value moves.
    pub fn names(&self) -> Vec<&'static str> {
        self.axes().map(|axis| axis.0.name).collect()
    }

    /// The working value that scales the whole covariance and nothing else, if there is one.
    pub fn scale(&self) -> Option<usize> {
        let all_follow = self
            .coordinates
            .iter()
            .zip(&self.free)
            .all(|(coordinate, &free)| free || !coordinate.follows_scale);
        self.axes().position(|axis| axis.0.is_scale).filter(|_| all_follow)
    }

    /// The roughness penalty of each free list that has one, with the position of its first working value.
    pub fn penalties(&self) -> Vec<(usize, &Mat<f64>)> {
        let names = self.names();
        let placed = self.coordinates.iter().filter_map(|coordinate| {
            Some((names.iter().position(|name| *name == coordinate.name)?, coordinate.penalty.as_ref()?))
        });
        placed.collect()
    }

    /// The same chart with more of its parameters held at their starts.
    pub fn holding(&self, is_fixed: impl Fn(&Coordinate) -> bool) -> Self {
        let free = self
            .coordinates
            .iter()
            .zip(&self.free)
            .map(|(coordinate, &free)| free && !is_fixed(coordinate))
            .collect();
        Self {
            coordinates: self.coordinates.clone(),
            start: self.start.clone(),
            free,
            given: self.given.clone(),
        }
    }

    /// The parameters at these working values, with a tangent for each.
    pub fn at(&self, working: &[f64]) -> Linearised<Parameters> {
        let along = |direction: usize| {
            let mut duals = working.iter().enumerate().map(|(k, &w)| Dual::new(w, f64::from(k == direction)));
            let mut parameters = self.start.constant();
            for (coordinate, _) in self.coordinates.iter().zip(&self.free).filter(|pair| *pair.1) {
                let own: Vec<Dual> = duals.by_ref().take(coordinate.start.len()).collect();
                parameters.set(coordinate.name, &coordinate.value(&parameters, &own));
            }
            parameters
        };
        Linearised {
            value: along(0).map(|_, x| x.value),
            tangents: (0..working.len()).map(|k| along(k).map(|_, x| x.slope)).collect(),
        }
    }
}
