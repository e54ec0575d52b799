//! Meshes of the whole sphere, from an icosahedron.

use std::collections::BTreeMap;

use spade::{DelaunayTriangulation, Point2, Triangulation};

use super::Mesh;
use super::sphere::Vector;
use crate::error::{Error, Result};

pub type Face = [Vector; 3];

/// The usual edge, in kilometres, times the frequency.
pub const EDGE: f64 = 7700.0;

/// The faces of an icosahedron, each cut into `frequency`² triangles.
pub fn faces(frequency: usize) -> Vec<Face> {
    let golden = (1.0 + 5_f64.sqrt()) / 2.0;
    let vertex = |k: usize| {
        let mut parts = [0.0, [1.0, -1.0][k % 2], [golden, -golden][k / 2 % 2]];
        parts.rotate_right(k / 4);
        Vector::from(parts).normalize()
    };
    let are_joined = |i: usize, j: usize| vertex(i).dot(&vertex(j)) > 0.4;
    let triples = (0..12).flat_map(|i| (0..i).flat_map(move |j| (0..j).map(move |k| [i, j, k])));
    triples
        .filter(|&[i, j, k]| are_joined(i, j) && are_joined(j, k) && are_joined(k, i))
        .flat_map(|corners| divided(corners.map(vertex), frequency))
        .collect()
}

/// A face with each edge cut into equal arcs.
pub fn divided(face: Face, parts: usize) -> Vec<Face> {
    let arc = face[0].angle(&face[1]);
    let node = |[i, j]: [usize; 2]| {
        // The weights sin(share × arc) keep the triangles nearly equal. Halves
        // are the same for any arc, so the faces on both sides of an edge agree.
        let weight = |count: usize| (arc * count as f64 / parts as f64).sin();
        (weight(parts - i - j) * face[0] + weight(i) * face[1] + weight(j) * face[2]).normalize()
    };
    let mut faces = Vec::new();
    for (i, j) in (0..parts).flat_map(|i| (0..parts - i).map(move |j| (i, j))) {
        faces.push([[i, j], [i + 1, j], [i, j + 1]].map(node));
        if i + j + 1 < parts {
            faces.push([[i + 1, j], [i + 1, j + 1], [i, j + 1]].map(node));
        }
    }
    faces
}

/// The corners of some faces, each once.
pub fn nodes(faces: &[Face]) -> Vec<Vector> {
    // The odd shift keeps the nodes on the axes away from where rounding decides.
    let key = |node: &Vector| [node.x, node.y, node.z].map(|x| (x * 1e6 + 0.371).floor() as i32);
    let distinct: BTreeMap<_, _> = faces
        .iter()
        .flatten()
        .map(|node| (key(node), *node))
        .collect();
    distinct.into_values().collect()
}

/// The Delaunay triangulation of some nodes that cover the sphere.
pub fn triangulate(nodes: &[Vector]) -> Result<Mesh> {
    // The stereographic projection from the first node takes circles to
    // circles, and that node's neighbours to the convex hull.
    let [east, north] = super::sphere::tangents(nodes[0]);
    let project = |node: &Vector| {
        let depth = (node - nodes[0]).norm_squared();
        let [x, y] = [east, north]
            .map(|axis| spade::mitigate_underflow(Point2::new(axis.dot(node) / depth, 0.0)).x);
        Point2::new(x, y)
    };
    let plane = DelaunayTriangulation::<Point2<f64>>::bulk_load_stable(
        nodes[1..].iter().map(project).collect(),
    )
    .map_err(|cause| Error::Numerical(format!("the sphere cannot be meshed: {cause}")))?;
    let inner = plane
        .inner_faces()
        .map(|face| face.vertices().map(|node| node.index() as u32 + 1));
    let fan = plane.convex_hull().map(|edge| {
        let [from, to] = edge.vertices().map(|node| node.index() as u32 + 1);
        [0, from, to]
    });
    Mesh::spherical(nodes, inner.chain(fan).collect())
}
