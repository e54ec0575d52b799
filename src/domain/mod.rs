//! Where a field lives: distances, a mesh, and the projector from its nodes to
//! the sites.

mod meshing;
mod plane;
mod sphere;

use std::any::Any;
use std::fmt::Debug;

use rayon::prelude::*;
use sprs::CsMat;

pub use plane::{Grid, Plane};
pub use sphere::Sphere;

use crate::data::Frame;
use crate::error::{Result, input};
use crate::memory::Memory;
use crate::mesh::{Locator, Mesh, PlaceSummary, Point, geometry};
use crate::parameter::Scales;

/// The region that fields live on. [`Plane`] and [`Sphere`] are the usual ones.
///
/// Points are east and north, in kilometres if the data have longitudes.
///
/// ```
/// use driftfield::{Domain, Mesh, MeshRequest, Meshing, Result};
///
/// /// A rectangle of two triangles, one range wider than the data.
/// #[derive(Debug)]
/// struct Rectangle;
///
/// impl Domain for Rectangle {
///     fn name(&self) -> &str {
///         "rectangle"
///     }
///
///     fn mesh(&self, request: &MeshRequest) -> Result<Mesh> {
///         let margin = request.scales().range;
///         let [low, high] = request.region();
///         let [a, b] = low.map(|x| x - margin);
///         let [c, d] = high.map(|x| x + margin);
///         let corners = vec![[a, b], [c, b], [c, d], [a, d]];
///         Mesh::new(corners, vec![[0, 1, 2], [0, 2, 3]])
///     }
/// }
/// assert_eq!(Rectangle.meshing(), Meshing::Adapted);
/// ```
pub trait Domain: Any + Debug + Send + Sync {
    /// What a model file calls it.
    fn name(&self) -> &str;

    /// The distance between two points. It measures the region, which bounds
    /// ranges and speeds.
    fn distance(&self, a: Point, b: Point) -> f64 {
        geometry::distance(a, b)
    }

    /// Whether fields are put on a mesh, and whether that depends on them.
    fn meshing(&self) -> Meshing {
        Meshing::Adapted
    }

    /// A mesh for one field, which covers the data.
    fn mesh(&self, request: &MeshRequest) -> Result<Mesh>;

    /// The matrix A that takes values at the nodes to values at the points. The
    /// default is linear on each triangle.
    fn projector(&self, mesh: &Mesh, points: &[Point]) -> Result<CsMat<f64>> {
        let locator = Locator::new(mesh);
        let row = |&point: &Point| {
            let (triangle, weights) = locator.locate(point)?;
            let mut row: [_; 3] =
                std::array::from_fn(|k| (mesh.triangles()[triangle][k], weights[k]));
            row.sort_unstable_by_key(|entry| entry.0);
            Some(row)
        };
        let rows: Vec<_> = points.par_iter().with_min_len(1024).map(row).collect();
        if rows.contains(&None) {
            return Err(input!(
                "a point lies outside the mesh: use a larger one (mesh.margin)"
            ));
        }
        let (nodes, weights) = rows
            .into_iter()
            .flatten()
            .flatten()
            .map(|(node, weight)| (node as usize, weight))
            .unzip();
        let starts = (0..=points.len()).map(|row| 3 * row).collect();
        Ok(CsMat::new(
            (points.len(), mesh.nodes().len()),
            starts,
            nodes,
            weights,
        ))
    }
}

/// How a domain meshes its fields.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Meshing {
    /// `Adapted`, unless the model is better computed from its covariance.
    #[default]
    Auto,
    /// A mesh is made to suit each field.
    Adapted,
    /// There is one mesh, whatever the field.
    Fixed,
    /// There is no mesh, and a field is known by its covariance.
    None,
}

/// What a mesh is wanted for.
pub struct MeshRequest<'a> {
    pub(crate) places: &'a PlaceSummary,
    pub(crate) frame: &'a Frame,
    pub(crate) scales: Scales,
    pub(crate) step: f64,
    pub(crate) memory: Memory,
    pub(crate) budget: MeshBudget,
}

/// What a fit can afford of an automatic mesh.
#[derive(Clone, Copy, Debug, Default)]
pub struct MeshBudget {
    /// The nodes, if they are fewer than usual.
    pub nodes: Option<usize>,
    /// How far from each place a mesh at rest stays fine.
    pub fine_within: f64,
}

impl MeshRequest<'_> {
    /// The lower left and the upper right corner of the box around the data.
    pub fn region(&self) -> [Point; 2] {
        [self.places.region.low, self.places.region.high]
    }

    /// A first estimate of the field.
    pub fn scales(&self) -> Scales {
        self.scales
    }

    /// A position in the data's own coordinates, as a point of the domain.
    pub fn project(&self, position: Point) -> Point {
        self.frame.project(position)
    }
}
