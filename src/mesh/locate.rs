//! Finding the triangle under a point.

use super::Mesh;
use super::geometry::{Bounds, Point, signed_area};
use super::sphere::{self, Vector};
use crate::linalg::nearest::Tree;

/// A point this far outside a triangle, in barycentric terms, still counts as
/// on its edge.
const SLACK: f64 = 1e-9;

pub enum Locator<'a> {
    Plane(Buckets<'a>),
    /// The corners of each triangle, and a tree of their centroids.
    Sphere(Vec<[Vector; 3]>, Tree<3>),
}

impl<'a> Locator<'a> {
    pub fn new(mesh: &'a Mesh) -> Self {
        if !mesh.is_spherical() {
            return Self::Plane(Buckets::new(mesh));
        }
        let faces = Vec::from_iter((0..mesh.triangles().len()).map(|t| mesh.directions(t)));
        let centroid = |([a, b, c], triangle): (&[Vector; 3], u32)| {
            ((a + b + c).normalize().into(), 0, triangle)
        };
        let tree = Tree::new(faces.iter().zip(0..).map(centroid));
        Self::Sphere(faces, tree)
    }

    /// The triangle that holds `p`, and the barycentric weights of its corners.
    pub fn locate(&self, p: Point) -> Option<(usize, [f64; 3])> {
        let (faces, tree) = match self {
            Self::Plane(buckets) => return buckets.locate(p),
            Self::Sphere(faces, tree) => (faces, tree),
        };
        let p = sphere::direction(p);
        let within = |triangle: usize| {
            // The ray through p meets the triangle where each corner's weight
            // is in proportion to the volume that p spans with the other two.
            let [a, b, c] = faces[triangle].map(|corner| corner - p);
            let parts = [b.cross(&c), c.cross(&a), a.cross(&b)].map(|normal| normal.dot(&p));
            let total: f64 = parts.iter().sum();
            let is_inside = total > 0.0 && parts.iter().all(|&part| part >= -SLACK * total);
            is_inside.then(|| (triangle, parts.map(|part| part / total)))
        };
        let nearest = tree.nearest(p.into(), 3, u64::MAX).map(|t| t as usize);
        nearest.chain(0..faces.len()).find_map(within)
    }
}

/// A grid of buckets, each listing the triangles whose bounding boxes meet it.
pub struct Buckets<'a> {
    mesh: &'a Mesh,
    bounds: Bounds,
    side: usize,
    buckets: Vec<Vec<u32>>,
}

impl<'a> Buckets<'a> {
    fn new(mesh: &'a Mesh) -> Self {
        let side = (mesh.triangles().len() as f64).sqrt().ceil() as usize;
        let mut locator = Self {
            mesh,
            bounds: mesh.bounds(),
            side,
            buckets: vec![Vec::new(); side * side],
        };
        for triangle in 0..mesh.triangles().len() {
            let bounds = Bounds::of(mesh.corners(triangle));
            let pad = SLACK * bounds.diagonal();
            let low = locator.bucket(bounds.low.map(|x| x - pad));
            let high = locator.bucket(bounds.high.map(|x| x + pad));
            for j in low[1]..=high[1] {
                (low[0]..=high[0])
                    .for_each(|i| locator.buckets[j * side + i].push(triangle as u32));
            }
        }
        locator
    }

    fn bucket(&self, p: Point) -> [usize; 2] {
        let fraction = |axis: usize| (p[axis] - self.bounds.low[axis]) / self.bounds.sides()[axis];
        [0, 1].map(|axis| ((fraction(axis) * self.side as f64) as usize).min(self.side - 1))
    }

    fn locate(&self, p: Point) -> Option<(usize, [f64; 3])> {
        let [i, j] = self.bucket(p);
        self.buckets[j * self.side + i]
            .iter()
            .find_map(|&triangle| {
                let [a, b, c] = self.mesh.corners(triangle as usize);
                let parts = [[p, b, c], [a, p, c], [a, b, p]].map(signed_area);
                let area = signed_area([a, b, c]);
                parts
                    .iter()
                    .all(|&part| part >= -SLACK * area)
                    .then(|| (triangle as usize, parts.map(|part| part / area)))
            })
    }
}
