//! The plane, with a mesh that is given, made to suit the field, or not needed.

use serde::Deserialize;

use super::{Domain, MeshRequest, Meshing, Sphere, meshing};
use crate::error::{Result, require};
use crate::mesh::{Bounds, Mesh, Polygon};

/// The plane. By default its mesh is chosen from the data.
///
/// ```
/// use driftfield::{Domain, Meshing, Plane};
///
/// assert_eq!(Plane::default().nodes(500).meshing(), Meshing::Adapted);
/// assert_eq!(Plane::continuum().meshing(), Meshing::None);
/// let grid = Plane::grid([0.0, 10.0], [0.0, 5.0], [21, 11]);
/// assert_eq!(grid.meshing(), Meshing::Fixed);
/// ```
#[derive(Clone, Debug, Default)]
pub struct Plane {
    pub(crate) continuum: bool,
    /// These three are in the data's own coordinates.
    pub(crate) mesh: Option<Mesh>,
    pub(crate) grid: Option<Grid>,
    pub(crate) boundary: Option<Vec<Polygon>>,
    pub(crate) max_edge: Option<f64>,
    pub(crate) margin: Option<f64>,
    /// About how many nodes the fine part may have.
    pub(crate) nodes: Option<usize>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grid {
    pub x: [f64; 2],
    pub y: [f64; 2],
    pub nodes: [usize; 2],
}

impl Plane {
    /// The whole plane, with no mesh. Flows must be constant.
    pub fn continuum() -> Self {
        Self {
            continuum: true,
            ..Self::default()
        }
    }

    /// This mesh, in the data's own coordinates.
    pub fn with_mesh(mesh: Mesh) -> Self {
        Self {
            mesh: Some(mesh),
            ..Self::default()
        }
    }

    /// A regular grid with this many nodes each way, in the data's own
    /// coordinates.
    pub fn grid(x: [f64; 2], y: [f64; 2], nodes: [usize; 2]) -> Self {
        Self {
            grid: Some(Grid { x, y, nodes }),
            ..Self::default()
        }
    }

    /// Spends about this many nodes over and near the data.
    pub fn nodes(self, nodes: usize) -> Self {
        Self {
            nodes: Some(nodes),
            ..self
        }
    }
}

impl Plane {
    /// Whether it has a mesh or an edge that was drawn on the plane.
    pub(crate) fn has_geometry(&self) -> bool {
        self.mesh.is_some()
            || self.grid.is_some()
            || self.boundary.is_some()
            || self.margin.is_some()
    }

    /// The sphere with the rest of its settings.
    pub(crate) fn as_sphere(&self) -> Sphere {
        Sphere {
            continuum: self.continuum,
            max_edge: self.max_edge,
            nodes: self.nodes,
        }
    }
}

impl Domain for Plane {
    fn name(&self) -> &str {
        "plane"
    }

    fn meshing(&self) -> Meshing {
        if self.continuum {
            Meshing::None
        } else if self.mesh.is_some() || self.grid.is_some() {
            Meshing::Fixed
        } else if self.boundary.is_some()
            || self.max_edge.or(self.margin).is_some()
            || self.nodes.is_some()
        {
            Meshing::Adapted
        } else {
            Meshing::Auto
        }
    }

    fn mesh(&self, request: &MeshRequest) -> Result<Mesh> {
        let mesh = match (self.grid, &self.mesh) {
            (Some(Grid { x, y, nodes }), _) => {
                meshing::check_size(nodes[0] as f64 * nodes[1] as f64, request.memory)?;
                Mesh::grid(
                    Bounds {
                        low: [x[0], y[0]],
                        high: [x[1], y[1]],
                    },
                    nodes,
                )?
            }
            (None, Some(mesh)) => mesh.clone(),
            (None, None) => {
                require!(
                    self.nodes.is_none_or(|nodes| nodes >= 20),
                    "mesh.nodes must be at least 20"
                );
                return match request.budget.nodes.filter(|_| request.scales.decay == 0.0) {
                    Some(nodes) => meshing::near_data(self, request, nodes),
                    None => meshing::adapted(self, request),
                };
            }
        };
        if request.frame.centre.is_none() {
            return Ok(mesh);
        }
        let bounds = mesh.bounds();
        require!(
            bounds.low[1] >= -90.0 && bounds.high[1] <= 90.0,
            "the mesh spans {bounds}, but the data are in degrees: give the \
             mesh in longitude and latitude too"
        );
        mesh.moved(|node| request.project(node))
    }
}
