//! Triangle meshes of a planar region, or of the sphere.

mod generate;
pub mod geodesic;
pub mod geometry;
mod locate;
mod places;
mod scattered;
pub mod sphere;

pub use generate::{Sizing, triangulate};
pub use geometry::{Bounds, Point, Polygon};
pub use locate::Locator;
pub use places::PlaceSummary;
pub use scattered::interpolate;

use serde::{Deserialize, Serialize};

use self::sphere::{RADIUS, Vector};
use crate::error::{Error, Result, require};

/// Nodes, and triangles that list theirs anticlockwise.
///
/// ```
/// use driftfield::Mesh;
///
/// let nodes = vec![[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]];
/// let mesh = Mesh::new(nodes, vec![[0, 1, 2], [0, 3, 2]])?;
/// assert_eq!(mesh.nodes().len(), 4);
///
/// // The second triangle was clockwise.
/// assert_eq!(mesh.triangles(), [[0, 1, 2], [0, 2, 3]]);
/// # Ok::<(), driftfield::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Mesh {
    nodes: Vec<Point>,
    triangles: Vec<[u32; 3]>,
    /// Whether it covers the sphere, on which its nodes are points.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_spherical: bool,
}

/// A mesh as it is stored.
#[derive(Deserialize)]
#[serde(rename = "Mesh")]
struct Unchecked {
    nodes: Vec<Point>,
    triangles: Vec<[u32; 3]>,
    #[serde(default)]
    is_spherical: bool,
}

impl TryFrom<Unchecked> for Mesh {
    type Error = Error;

    /// What is stored beside a mesh may refer to its nodes by number, so a node
    /// that no triangle uses is refused, where [`Mesh::new`] would drop it.
    fn try_from(stored: Unchecked) -> Result<Self> {
        let count = stored.nodes.len();
        let mesh = Self::checked(stored.nodes, stored.triangles, stored.is_spherical)?;
        require!(
            mesh.nodes.len() == count,
            "a node of the mesh belongs to no triangle"
        );
        Ok(mesh)
    }
}

impl Mesh {
    /// Checks and orients the triangles, and drops the nodes that none of them
    /// uses.
    pub fn new(nodes: Vec<Point>, triangles: Vec<[u32; 3]>) -> Result<Self> {
        Self::checked(nodes, triangles, false)
    }

    fn spherical(nodes: &[Vector], triangles: Vec<[u32; 3]>) -> Result<Self> {
        Self::checked(
            nodes.iter().copied().map(sphere::point).collect(),
            triangles,
            true,
        )
    }

    fn checked(
        nodes: Vec<Point>,
        mut triangles: Vec<[u32; 3]>,
        is_spherical: bool,
    ) -> Result<Self> {
        require!(!triangles.is_empty(), "the mesh has no triangles");
        require!(
            nodes.as_flattened().iter().all(|x| x.is_finite()),
            "a node of the mesh is not a finite point"
        );
        let mut used = vec![false; nodes.len()];
        for (number, triangle) in (1..).zip(&mut triangles) {
            require!(
                triangle.iter().all(|&i| (i as usize) < nodes.len()),
                "triangle {number} uses a node that does not exist"
            );
            let corners = triangle.map(|i| nodes[i as usize]);
            let corners = if is_spherical {
                flattened(corners)
            } else {
                corners
            };
            let area = geometry::signed_area(corners);
            require!(
                area.abs() > 1e-10 * geometry::longest_edge(corners).powi(2),
                "triangle {number} has no area: its corners are on one line. \
                 Remove it, or mesh the region again"
            );
            if area < 0.0 {
                triangle.swap(1, 2);
            }
            triangle.iter().for_each(|&i| used[i as usize] = true);
        }
        let renumbered: Vec<u32> = used
            .iter()
            .scan(0, |next, &used| {
                Some(std::mem::replace(next, *next + u32::from(used)))
            })
            .collect();
        let mesh = Self {
            nodes: nodes
                .into_iter()
                .zip(used)
                .filter_map(|(node, used)| used.then_some(node))
                .collect(),
            triangles: triangles
                .into_iter()
                .map(|triangle| triangle.map(|i| renumbered[i as usize]))
                .collect(),
            is_spherical,
        };
        require!(
            directed_edges(mesh.triangles.iter().copied())
                .windows(2)
                .all(|pair| pair[0] != pair[1]),
            "triangles of the mesh overlap or are listed twice: mesh the \
             region again"
        );
        Ok(mesh)
    }

    /// A regular grid whose cells are cut from lower left to upper right.
    pub(crate) fn grid(bounds: Bounds, [nx, ny]: [usize; 2]) -> Result<Self> {
        require!(
            nx >= 2 && ny >= 2,
            "mesh.grid needs at least 2 nodes each way, not [{nx}, {ny}]"
        );
        require!(
            bounds.sides().iter().all(|&side| side > 0.0),
            "mesh.grid needs x = [low, high] and y = [low, high]"
        );
        let row = nx as u32;
        let corners = (0..ny - 1).flat_map(|j| (0..nx - 1).map(move |i| (j * nx + i) as u32));
        let triangles = corners.flat_map(|k| [[k, k + 1, k + row + 1], [k, k + row + 1, k + row]]);
        Self::new(bounds.lattice([nx, ny]), triangles.collect())
    }

    /// The nodes, as east and north.
    pub fn nodes(&self) -> &[Point] {
        &self.nodes
    }

    /// The three nodes of each triangle, anticlockwise.
    pub fn triangles(&self) -> &[[u32; 3]] {
        &self.triangles
    }

    pub(crate) fn is_spherical(&self) -> bool {
        self.is_spherical
    }

    /// On the sphere, they are in the triangle's own plane.
    pub(crate) fn corners(&self, triangle: usize) -> [Point; 3] {
        let corners = self.triangles[triangle].map(|i| self.nodes[i as usize]);
        if self.is_spherical {
            flattened(corners)
        } else {
            corners
        }
    }

    /// The corners of a triangle on the sphere.
    pub(crate) fn directions(&self, triangle: usize) -> [Vector; 3] {
        self.triangles[triangle].map(|i| sphere::direction(self.nodes[i as usize]))
    }

    pub(crate) fn bounds(&self) -> Bounds {
        Bounds::of(self.nodes.iter().copied())
    }

    /// The same triangles with every node moved, as by a map projection. A
    /// sphere's nodes are moved to degrees, and it is cut open at the map's edge.
    pub(crate) fn moved(&self, to: impl Fn(Point) -> Point) -> Result<Self> {
        let nodes = Vec::from_iter(self.nodes.iter().map(|&node| to(node)));
        if !self.is_spherical {
            return Self::new(nodes, self.triangles.clone());
        }
        let is_whole = |triangle: &[u32; 3]| {
            let corners = triangle.map(|i| nodes[i as usize]);
            Bounds::of(corners).sides()[0] < 180.0 && geometry::signed_area(corners) > 0.0
        };
        Ok(Self {
            triangles: self.triangles.iter().copied().filter(is_whole).collect(),
            nodes,
            is_spherical: false,
        })
    }

    /// The distance from each point to the boundary.
    pub(crate) fn clearances(&self, points: &[Point]) -> Vec<f64> {
        let edges: Vec<_> = boundary(self.triangles.iter().copied())
            .iter()
            .map(|edge| edge.map(|i| self.nodes[i as usize]))
            .collect();
        points
            .iter()
            .map(|&p| geometry::distance_to_edges(p, edges.iter().copied()))
            .collect()
    }

    /// The usual edge length within a box: the median over its area of the
    /// triangles' longest edges.
    pub(crate) fn edge_within(&self, bounds: Bounds) -> f64 {
        let locator = Locator::new(self);
        let found = bounds
            .lattice([15, 15])
            .into_iter()
            .filter_map(|p| locator.locate(p))
            .map(|found| found.0);
        crate::linalg::quantile(
            found
                .chain([0])
                .map(|t| geometry::longest_edge(self.corners(t)))
                .collect(),
            0.5,
        )
    }
}

/// Two axes in the plane of a triangle on the sphere. Seen from outside, the
/// second is anticlockwise from the first.
pub fn axes_of([a, b, c]: [Vector; 3]) -> [Vector; 2] {
    let normal = (b - a).cross(&(c - a));
    let outwards = normal.normalize() * normal.dot(&a).signum();
    let first = (b - a).normalize();
    [first, outwards.cross(&first)]
}

fn flattened(corners: [Point; 3]) -> [Point; 3] {
    let corners = corners.map(sphere::direction);
    let axes = axes_of(corners);
    corners.map(|corner| axes.map(|axis| RADIUS * axis.dot(&(corner - corners[0]))))
}

fn directed_edges(triangles: impl Iterator<Item = [u32; 3]>) -> Vec<[u32; 2]> {
    let mut edges: Vec<_> = triangles
        .flat_map(|[a, b, c]| [[a, b], [b, c], [c, a]])
        .collect();
    edges.sort_unstable();
    edges
}

/// The edges that belong to one of these triangles only, each with that
/// triangle on its left.
pub fn boundary(triangles: impl Iterator<Item = [u32; 3]>) -> Vec<[u32; 2]> {
    let edges = directed_edges(triangles);
    edges
        .iter()
        .copied()
        .filter(|&[a, b]| edges.binary_search(&[b, a]).is_err())
        .collect()
}
