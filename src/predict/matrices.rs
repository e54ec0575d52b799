//! A model's mesh and sparse matrices, for use elsewhere.

use sprs::{CsMat, TriMat};

use crate::communicator::Communicator;
use crate::data::{Series, Stamp, Stretch};
use crate::error::{Result, input};
use crate::latent::Dynamics;
use crate::latent::chain::Precision;
use crate::linalg::Sparse;
use crate::mesh::Mesh;
use crate::model::{LatentModel, Model};
use crate::parameter::Parameters;

/// One of a model's sparse matrices.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Matrix {
    /// Its symbol: `M`, `K`, `J`, `R`, `W`, `Q1` or `A`.
    pub name: &'static str,
    /// The matrix, in compressed rows.
    pub sparse: CsMat<f64>,
}

fn meshless() -> crate::Error {
    input!(
        "this model has no mesh and no sparse matrices: fit with \
         model.family=spde"
    )
}

impl Model {
    /// The model with its fields on meshes, which are made now if the fit
    /// needed none, and its parameters.
    fn on_meshes(&self) -> Result<(LatentModel, Parameters)> {
        let latent = self.specification.latent().map_err(|_| meshless())?;
        let meshed =
            latent.on_meshes(&self.report.parameters, &self.sample, self.solver.memory())?;
        Some(meshed)
            .filter(|meshed| meshed.0.sum.substeps().is_some())
            .ok_or_else(meshless)
    }

    /// The mesh of the first field, in the data's own coordinates.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { alpha = 0, alpha_s = 2 }
    /// #     mesh.nodes = 100")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let mesh = model.mesh()?;
    /// assert!(mesh.nodes().len() > 12);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn mesh(&self) -> Result<Mesh> {
        let (meshed, _) = self.on_meshes()?;
        let mesh = meshed.meshes().next().ok_or_else(meshless)?;
        mesh.moved(|node| self.sample.record.frame.unproject(node))
    }

    /// The matrices of x₁ ~ N(0, Q1⁻¹) and J x_(k+1) − R x_k ~ N(0, W⁻¹) for
    /// one substep, with the mass matrix M, the operator K, and the projector A
    /// onto the places with data, in the order that they first appear. A state
    /// holds the nodes of each field's mesh, and then any stations' own noise.
    /// A static field is not in it. Under a wind that changes, they are those
    /// of the last step.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { alpha = 0, alpha_s = 2 }
    /// #     mesh.nodes = 100")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let matrices = model.matrices()?;
    /// let projector = matrices.iter().find(|each| each.name == "A").unwrap();
    /// assert_eq!(projector.sparse.shape(), (12, model.mesh()?.nodes().len()));
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn matrices(&self) -> Result<Vec<Matrix>> {
        if let Some(whole) = self.on_every_rank() {
            return whole.matrices();
        }
        let record = &self.sample.record;
        let last = self.sample.record.ends()[1];
        let stamps: Vec<Stamp> = record
            .observed()
            .into_iter()
            .map(|place| Stamp {
                site: place as u32,
                ..last
            })
            .collect();
        let series = Series::arrange(
            &self.sample.sites(record),
            &Stretch::covering(&stamps, 0),
            &stamps,
            None,
            &[],
            Communicator::ALONE,
        )
        .0;
        let (meshed, at) = self.on_meshes()?;
        let dynamics = Dynamics::new(
            &meshed
                .dynamic
                .only(|term| !term.component.is_static() && !term.is_map()),
            &series,
        )?;
        let chain = &dynamics.chain(&at, 0)?;
        let size = chain.size();
        let mut precision = Precision::new(chain);
        precision.fill(chain);
        let matrix = |name, rows: usize, entries: &mut dyn Iterator<Item = (usize, usize, f64)>| {
            let mut triplets = TriMat::new((rows, size));
            entries
                .filter(|entry| entry.2 != 0.0)
                .for_each(|(row, column, value)| triplets.add_triplet(row, column, value));
            Matrix {
                name,
                sparse: triplets.to_csr(),
            }
        };
        let square = [
            ("M", &Sparse::diagonal(chain.mass.to_vec())),
            ("K", &chain.operator),
            ("J", &chain.ahead),
            ("R", &chain.behind),
            ("W", &precision.noise),
            ("Q1", &precision.blocks.first),
        ];
        let mut projector = (0..dynamics.projector.sites()).flat_map(|row| {
            dynamics
                .projector
                .probe(row)
                .terms()
                .map(move |(node, weight)| (row, node, weight))
        });
        Ok(square
            .iter()
            .map(|(name, sparse)| matrix(name, size, &mut sparse.entries()))
            .chain([matrix("A", stamps.len(), &mut projector)])
            .collect())
    }
}
