//! The equation as the engines see it over one series.

use std::collections::BTreeSet;
use std::sync::Arc;

use rayon::prelude::*;

use super::Spde;
use crate::data::Series;
use crate::engine::{Dynamics, Stationary};
use crate::family::Family;
use crate::gmrf::Chain;
use crate::linalg::{Dual, tape};
use crate::mesh::Point;
use crate::parameters::Parameters;

pub struct Course {
    spde: Spde,
    /// How many stations have noise of their own.
    stations: usize,
    /// The wind at the nodes in each epoch. With no supplied wind there is one epoch, and its list is empty.
    winds: Vec<Vec<Point>>,
    /// The epoch of each step.
    epochs: Vec<usize>,
}

impl Course {
    pub fn new(spde: &Spde, series: &Series, stations: usize) -> Self {
        let (settings, spde) = (&spde.0.settings, spde.clone());
        let Some(wind) = settings.variation.wind() else {
            return Self { spde, stations, winds: vec![Vec::new()], epochs: vec![0; series.steps()] };
        };
        let in_force: Vec<usize> = series.clock().into_iter().map(|step| wind.leading_to(step)).collect();
        let used: BTreeSet<usize> =
            if in_force.is_empty() { [0].into() } else { in_force.iter().copied().collect() };
        let used: Vec<usize> = used.into_iter().collect();
        let winds = used.par_iter().map(|&k| wind.at(k, settings.mesh.nodes())).collect();
        Self {
            spde,
            stations,
            winds,
            epochs: in_force.iter().map(|k| used.partition_point(|other| other < k)).collect(),
        }
    }
}

impl Dynamics for Course {
    fn epochs(&self) -> (usize, &[usize]) {
        (self.winds.len(), &self.epochs)
    }

    fn chain(&self, at: &Parameters, epoch: usize) -> Chain {
        self.spde.0.chain(at, &self.winds[epoch], self.stations)
    }

    fn tangent(&self, at: &Parameters<Dual>, epoch: usize) -> Chain {
        self.spde.0.chain(at, &self.winds[epoch], self.stations).map(|x| x.slope)
    }

    fn pull_back(&self, at: &Parameters, epoch: usize, gradient: &Chain) -> Vec<f64> {
        tape::gradient(&at.components().collect::<Vec<_>>(), |inputs| {
            let chain = self.spde.0.chain(&at.map(|k, _| inputs[k]), &self.winds[epoch], self.stations);
            gradient
                .parts()
                .into_iter()
                .flatten()
                .copied()
                .zip(chain.parts().into_iter().flatten().copied())
                .collect()
        })
    }

    fn approximation(&self) -> Arc<dyn Stationary> {
        self.spde.stationary()
    }
}
