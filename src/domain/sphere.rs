//! The whole globe, with a geodesic mesh that is fine where the data are.

use std::any::Any;

use super::{Domain, MeshRequest, Meshing, meshing};
use crate::error::{Result, require};
use crate::linalg::nearest::Tree;
use crate::linalg::quantile;
use crate::mesh::geodesic::{self, EDGE, Face};
use crate::mesh::sphere::{self, Vector};
use crate::mesh::{Mesh, Point};

/// The usual most nodes, and the most that dense data get.
const NODES: [usize; 2] = [12_000, 24_000];
/// The edges that a range should span.
const EDGES_IN_RANGE: f64 = 14.0;
/// How fast edges lengthen away from the data.
const GROWTH: f64 = 0.3;

/// The Earth, for data in longitude and latitude. Distances are in kilometres,
/// and a constant flow is a solid rotation about any axis.
///
/// ```
/// use driftfield::{Domain, Meshing, Sphere};
///
/// assert_eq!(Sphere::default().nodes(2000).meshing(), Meshing::Adapted);
/// assert_eq!(Sphere::continuum().meshing(), Meshing::None);
/// ```
#[derive(Clone, Debug, Default)]
pub struct Sphere {
    pub(crate) continuum: bool,
    pub(crate) max_edge: Option<f64>,
    pub(crate) nodes: Option<usize>,
}

impl Sphere {
    /// The sphere with no mesh. Covariances are of the chord between two places.
    pub fn continuum() -> Self {
        Self {
            continuum: true,
            ..Self::default()
        }
    }

    /// Spends up to this many nodes.
    pub fn nodes(self, nodes: usize) -> Self {
        Self {
            nodes: Some(nodes),
            ..self
        }
    }

    pub(crate) fn is(domain: &dyn Domain) -> bool {
        (domain as &dyn Any).is::<Self>()
    }
}

/// How far each place is beyond the data's surroundings.
struct Surroundings {
    places: Vec<Vector>,
    tree: Tree<3>,
    radius: f64,
}

impl Surroundings {
    /// They reach at least this far from each point.
    fn new(points: &[Point], least: f64) -> Self {
        let places = Vec::from_iter(points.iter().copied().map(sphere::direction));
        let tree = Tree::new(
            places
                .iter()
                .zip(0..)
                .map(|(&place, k)| (place.into(), 0, k)),
        );
        let mut own = Self {
            places,
            tree,
            radius: 0.0,
        };
        let spacings = own.places.iter().map(|&place| own.distance(place, 2));
        own.radius = least.max(2.0 * quantile(spacings.collect(), 0.5));
        own
    }

    /// To the last of this many nearest places.
    fn distance(&self, to: Vector, count: usize) -> f64 {
        let nearest = self.tree.nearest(to.into(), count, u64::MAX).last();
        nearest.map_or(0.0, |k| sphere::distance(to, self.places[k as usize]))
    }

    fn beyond(&self, [a, b, c]: Face) -> f64 {
        let middle = (a + b + c).normalize();
        (self.distance(middle, 1) - sphere::distance(middle, a) - self.radius).max(0.0)
    }

    /// The nodes of a mesh whose edges near the data are at most this long.
    fn nodes(&self, fine: f64) -> Vec<Vector> {
        let frequency = (EDGE / fine).max(2.0);
        let is_near = |face: &&Face| self.beyond(**face) == 0.0;
        // An even mesh gives the most even variance, so it is kept if the data
        // cover most of the globe.
        let coarse = geodesic::faces(8);
        if 2 * coarse.iter().filter(is_near).count() > coarse.len() {
            return geodesic::nodes(&geodesic::faces(frequency.ceil() as usize));
        }
        let levels = (frequency / 3.0).log2().floor().max(0.0);
        let mut faces = geodesic::faces((frequency / levels.exp2()).ceil() as usize);
        let mut finished = Vec::new();
        for level in (1..=levels as i32).rev() {
            let excess = fine * (f64::from(level).exp2() - 1.0);
            let (near, far): (Vec<_>, Vec<_>) = faces
                .iter()
                .partition(|face| GROWTH * self.beyond(**face) < excess / 2.0);
            finished.extend::<Vec<Face>>(far);
            faces = near
                .into_iter()
                .flat_map(|face| geodesic::divided(face, 2))
                .collect();
        }
        geodesic::nodes(&[finished, faces].concat())
    }
}

impl Domain for Sphere {
    fn name(&self) -> &str {
        "sphere"
    }

    fn distance(&self, a: Point, b: Point) -> f64 {
        sphere::distance(sphere::direction(a), sphere::direction(b))
    }

    fn meshing(&self) -> Meshing {
        match self {
            Self {
                continuum: true, ..
            } => Meshing::None,
            Self {
                max_edge: None,
                nodes: None,
                ..
            } => Meshing::Auto,
            _ => Meshing::Adapted,
        }
    }

    fn mesh(&self, request: &MeshRequest) -> Result<Mesh> {
        require!(
            self.nodes.is_none_or(|nodes| nodes >= 42),
            "on the sphere, mesh.nodes must be at least 42"
        );
        let places = request.places;
        // A power of 2^(1/4), so that rounding errors in a pilot cannot change the mesh.
        let range = meshing::rounded(request.scales.range, EDGE);
        let reach = if request.scales.decay > 0.0 {
            range / 2.0
        } else {
            0.0
        };
        let surroundings = Surroundings::new(&places.sample, reach);
        if let Some(edge) = self.max_edge {
            let coarser = edge.max(EDGE / 64.0);
            let count = surroundings.nodes(coarser).len() as f64 * (coarser / edge).powi(2);
            meshing::check_size(count, request.memory)?;
            return geodesic::triangulate(&surroundings.nodes(edge));
        }
        let usual = (places.count / 2).clamp(NODES[0], NODES[1]);
        let budget = self.nodes.or(request.budget.nodes).unwrap_or(usual).max(42);
        meshing::check_size(budget as f64, request.memory)?;
        let wanted = match self.nodes.or(request.budget.nodes) {
            Some(_) => EDGE / 1e4,
            None => range.min(EDGE) / EDGES_IN_RANGE,
        };
        let mut edge = EDGE / 2.0;
        let mut nodes = surroundings.nodes(edge);
        while edge > wanted {
            let is_far = 3 * nodes.len() < budget && edge > 1.5 * wanted;
            edge /= if is_far { 1.4 } else { 1.04 };
            match surroundings.nodes(edge) {
                finer if finer.len() <= budget => nodes = finer,
                _ => break,
            }
        }
        geodesic::triangulate(&nodes)
    }
}
