//! The equation's chain over one series, with a set of matrices for each wind
//! that blows during it.

use std::collections::BTreeSet;
use std::sync::Arc;

use rayon::prelude::*;

use super::assembly::Assembly;
use crate::error::Result;
use crate::fem::Projector;
use crate::latent::chain::Chain;
use crate::latent::state_space::Matrices;
use crate::latent::{Sampling, StateSpace};
use crate::linalg::{Dual, Pattern, tape};
use crate::mesh::Point;
use crate::parameter::Parameters;

struct ByEpoch {
    assembly: Arc<Assembly>,
    /// The wind at the nodes in each epoch. With no supplied wind there is one
    /// epoch, and its list is empty.
    winds: Vec<Vec<Point>>,
}

pub fn state_space(assembly: &Arc<Assembly>, sampling: &Sampling) -> Result<StateSpace> {
    let Assembly {
        space, settings, ..
    } = &**assembly;
    let mut projector = sampling.projector(space, settings.substeps)?;

    let mut winds = vec![Vec::new()];
    let mut epochs = Vec::new();
    if let Some(wind) = settings.variation.wind() {
        let in_force: Vec<usize> = sampling
            .series
            .clock()
            .into_iter()
            .map(|step| wind.leading_to(step))
            .collect();
        let used: BTreeSet<usize> = if in_force.is_empty() {
            [0].into()
        } else {
            in_force.iter().copied().collect()
        };
        let used = Vec::from_iter(used);
        winds = used
            .par_iter()
            .map(|&period| wind.at(period, space.mesh.nodes()))
            .collect();
        epochs = in_force
            .iter()
            .map(|period| used.partition_point(|other| other < period))
            .collect();
    }
    // A site reads the same nodes of each copy of the mesh.
    let copies = assembly.fractions.len();
    let firsts = || (0..copies).map(|copy| copy * space.size());
    let mut graph = space.pattern.clone();
    if copies > 1 {
        let probes = (0..sampling.sites().len()).map(|site| projector.probe(site));
        projector = Projector::new(probes.map(|probe| {
            firsts().flat_map(move |first| probe.terms().map(move |(i, a)| (first + i, a)))
        }));
        let row = |i: usize| {
            firsts()
                .flat_map(|first| {
                    graph
                        .row(i % space.size())
                        .iter()
                        .map(move |j| first as u32 + j)
                })
                .collect()
        };
        graph = Pattern::from_rows((0..copies * space.size()).map(row));
    }
    Ok(StateSpace {
        points: space.mesh.nodes().repeat(copies),
        graph,
        projector,
        epochs,
        matrices: Box::new(ByEpoch {
            assembly: assembly.clone(),
            winds,
        }),
    })
}

impl Matrices for ByEpoch {
    fn chain(&self, at: &Parameters, epoch: usize) -> Result<Chain> {
        self.assembly.chain(at, &self.winds[epoch])
    }

    fn tangent(&self, at: &Parameters<Dual>, epoch: usize) -> Result<Chain> {
        Ok(self
            .assembly
            .chain(at, &self.winds[epoch])?
            .map(|x| x.slope))
    }

    /// One reverse pass through the assembly, however many parameters there
    /// are.
    fn pull_back(&self, at: &Parameters, epoch: usize, gradient: [&[f64]; 5]) -> Result<Vec<f64>> {
        tape::gradient(&at.components().collect::<Vec<_>>(), |inputs| {
            let chain = self
                .assembly
                .chain(&at.map(|k, _| inputs[k]), &self.winds[epoch])?;
            let outputs = chain.parts().into_iter().flatten().copied();
            Ok(gradient
                .into_iter()
                .flatten()
                .copied()
                .zip(outputs)
                .collect())
        })
    }
}
