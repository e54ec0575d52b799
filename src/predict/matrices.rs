//! A model's mesh and sparse matrices, for use elsewhere.

use crate::data::{Series, Stamp, Stretch};
use crate::error::{Result, input};
use crate::gmrf::Precision;
use crate::linalg::Sparse;
use crate::mesh::Mesh;
use crate::model::{Model, Specification};
use crate::spde::Spde;
use crate::team::Team;

/// A sparse matrix, as a list of its entries.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Matrix {
    /// Its symbol: `M`, `K`, `J`, `R`, `W`, `Q1` or `A`.
    pub name: &'static str,
    /// The number of rows and of columns.
    pub shape: [usize; 2],
    /// Each row, column and value, counted from zero.
    pub entries: Vec<(usize, usize, f64)>,
}

fn meshless() -> crate::Error {
    input!("this model has no mesh and no sparse matrices: fit with model.family=spde")
}

impl Model {
    /// The mesh, in the data's own coordinates.
    pub fn mesh(&self) -> Result<Mesh> {
        self.specification.mesh().ok_or_else(meshless)?.moved(|node| self.sample.record.frame.unproject(node))
    }

    /// The matrices of x₁ ~ N(0, Q1⁻¹) and J x_(k+1) − R x_k ~ N(0, W⁻¹) for one substep, with the mass matrix M, the
    /// operator K, and the projector A onto the places with data, in the order that they first appear. A state holds the
    /// mesh's nodes and then any stations' own noise. Under a wind that changes, they are those of the last step.
    pub fn matrices(&self) -> Result<Vec<Matrix>> {
        let Specification::Spde { equation, discretisation } = &self.specification else {
            return Err(meshless());
        };
        if let Some(whole) = self.gathered() {
            return whole.matrices();
        }
        let (record, last) = (&self.sample.record, self.sample.record.ends()[1]);
        let stamps: Vec<Stamp> =
            record.observed().into_iter().map(|place| Stamp { site: place as u32, ..last }).collect();
        let series = Series::arrange(
            &self.sample.sites(record),
            &Stretch::covering(&stamps, 0),
            &stamps,
            None,
            &[],
            Team::ALONE,
        )
        .0;
        let system = Spde::new(*equation, discretisation).system(series.into(), &self.report.parameters)?;
        let (chain, mut precision, size) = (system.chain(), Precision::new(system.chain()), system.size());
        precision.fill(chain);
        let matrix = |name, rows: usize, entries: &mut dyn Iterator<Item = (usize, usize, f64)>| Matrix {
            name,
            shape: [rows, size],
            entries: entries.filter(|entry| entry.2 != 0.0).collect(),
        };
        let square = [
            ("M", &Sparse::diagonal(chain.mass.to_vec())),
            ("K", &chain.operator),
            ("J", &chain.ahead),
            ("R", &chain.behind),
            ("W", &precision.noise),
            ("Q1", &precision.blocks.first),
        ];
        let mut projector = system
            .network
            .probes
            .iter()
            .enumerate()
            .flat_map(|(row, probe)| probe.terms().map(move |(node, weight)| (row, node, weight)));
        Ok(square
            .iter()
            .map(|(name, sparse)| matrix(name, size, &mut sparse.entries()))
            .chain([matrix("A", stamps.len(), &mut projector)])
            .collect())
    }
}
