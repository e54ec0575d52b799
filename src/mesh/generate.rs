//! Graded quality meshes of a polygon.
//!
//! Nodes come from nested equilateral lattices, because advection is most
//! accurate on equilateral triangles. They are smoothed where two lattices
//! meet, and Delaunay refinement then bounds the angles.

use std::collections::HashSet;

use spade::{
    AngleLimit, ConstrainedDelaunayTriangulation, Point2, RefinementParameters, Triangulation,
};

use super::Mesh;
use super::geometry::{Point, Polygon, between, centroid, distance, distance_to_edges};
use crate::error::{Result, input, require};

/// No angle is smaller than this, in degrees, unless the boundary itself has a
/// sharper corner.
const SMALLEST_ANGLE: f64 = 24.0;
/// The most squares of the longest edge that the box around a region may hold.
/// The lattice fills that box before it is trimmed.
const MOST_CELLS: f64 = 1e8;

/// The edge length wanted at each place.
#[derive(Clone, Debug)]
pub struct Sizing {
    /// Where edges are at most `fine` long.
    pub core: Polygon,
    pub fine: f64,
    /// The longest edge anywhere.
    pub coarse: f64,
    /// How much the edge length grows with each unit of distance.
    pub growth: f64,
    /// Points to make nodes of, each with the edge length wanted around it.
    pub anchors: Vec<(Point, f64)>,
}

impl Sizing {
    fn at(&self, p: Point) -> f64 {
        let outwards = self
            .coarse
            .min(self.fine + self.growth * self.core.distance(p));
        self.anchors
            .iter()
            .map(|&(anchor, edge)| edge + self.growth * distance(p, anchor))
            .fold(outwards, f64::min)
    }
}

/// Meshes `domain`. The same shape gives the same triangles in any units and at
/// any origin.
pub fn triangulate(domain: &Polygon, sizing: &Sizing) -> Result<Mesh> {
    let bounds = domain.bounds();
    let cells: f64 = bounds
        .sides()
        .iter()
        .map(|side| 1.0 + side / sizing.coarse)
        .product();
    require!(
        cells <= MOST_CELLS,
        "the region to mesh is {:.1e} across, too wide for edges of {:.1e}: \
         check that mesh.boundary and mesh.margin are in the data's units",
        bounds.diagonal(),
        sizing.coarse
    );
    // Work in units of the fine edge, rounded so that the last bits of the
    // input decide nothing.
    let origin = sizing.core.bounds().centre();
    let unit = sizing.fine;
    let round = |x: f64| (x * 65536.0).round() / 65536.0;
    let inward = |p: Point| [0, 1].map(|axis| round((p[axis] - origin[axis]) / unit));
    let outward = |p: Point| [0, 1].map(|axis| origin[axis] + p[axis] * unit);
    let scaled = Sizing {
        core: sizing.core.moved(inward),
        fine: 1.0,
        coarse: round(sizing.coarse / unit).max(1.0),
        growth: sizing.growth,
        anchors: sizing
            .anchors
            .iter()
            .map(|&(p, edge)| (inward(p), round(edge / unit)))
            .collect(),
    };
    let region = domain.moved(inward);

    let (mut points, edges) = outline(&region, &scaled);
    let clear = |p: Point, pinned: &[Point], share: f64| {
        let room = share * scaled.at(p);
        region.contains(p)
            && distance_to_edges(p, region.edges()) > room
            && pinned.iter().all(|&q| distance(p, q) > room)
    };
    let on_outline = points.len();
    for &(anchor, _) in &scaled.anchors {
        if clear(anchor, &points[on_outline..], 0.5) {
            points.push(anchor);
        }
    }
    let pinned = points.len();
    let free: Vec<Point> = lattice(&region, &scaled)
        .into_iter()
        .filter(|&p| clear(p, &points[on_outline..], 0.6))
        .collect();
    points.extend(free);

    let delaunay = |points: &[Point]| {
        let mut crossing = None;
        let vertices = points.iter().map(|&[x, y]| Point2::new(x, y)).collect();
        let result =
            Delaunay::try_bulk_load_cdt(vertices, edges.clone(), |edge| crossing = Some(edge[0]));
        match crossing {
            None => result.map_err(|cause| input!("the region cannot be meshed: {cause}")),
            Some(_) => Err(input!(
                "the boundary crosses itself: list each ring's points in order \
                 round it"
            )),
        }
    };
    for _ in 0..3 {
        let triangulation = delaunay(&points)?;
        for vertex in triangulation.vertices().skip(pinned) {
            let around: Vec<Point> = vertex
                .out_edges()
                .map(|edge| edge.to().position().into())
                .collect();
            let centre = centroid(&around).map(round);
            if triangulation.num_vertices() == points.len() && clear(centre, &[], 0.3) {
                points[vertex.fix().index()] = centre;
            }
        }
    }
    let mut triangulation = delaunay(&points)?;
    let refinement = RefinementParameters::new()
        .with_angle_limit(AngleLimit::from_deg(SMALLEST_ANGLE))
        .with_min_required_area(1e-4)
        .with_max_additional_vertices(10 * points.len())
        .exclude_outer_faces(true);
    let outside: HashSet<_> = triangulation
        .refine(refinement)
        .excluded_faces
        .into_iter()
        .collect();
    let inside = triangulation
        .inner_faces()
        .filter(|face| !outside.contains(&face.fix()));
    let triangles = inside
        .map(|face| face.vertices().map(|vertex| vertex.fix().index() as u32))
        .collect();
    Mesh::new(
        triangulation
            .vertices()
            .map(|vertex| outward(vertex.position().into()))
            .collect(),
        triangles,
    )
}

type Delaunay = ConstrainedDelaunayTriangulation<Point2<f64>>;

/// Points along the rings at the wanted spacing, and the edges that join them.
fn outline(region: &Polygon, sizing: &Sizing) -> (Vec<Point>, Vec<[usize; 2]>) {
    fn divide(a: Point, b: Point, sizing: &Sizing, points: &mut Vec<Point>) {
        let middle = between(a, b, 0.5);
        if distance(a, b) > 1.4 * sizing.at(middle) {
            divide(a, middle, sizing, points);
            divide(middle, b, sizing, points);
        } else if a != b {
            points.push(a);
        }
    }
    let mut points = Vec::new();
    let mut edges = Vec::new();
    for ring in &region.rings {
        let first = points.len();
        (0..ring.len())
            .for_each(|k| divide(ring[k], ring[(k + 1) % ring.len()], sizing, &mut points));
        edges.extend(
            (first..points.len()).map(|k| [k, if k + 1 < points.len() { k + 1 } else { first }]),
        );
    }
    (points, edges)
}

/// Nodes over the region's bounding box, each place on the lattice whose
/// spacing suits it best.
fn lattice(region: &Polygon, sizing: &Sizing) -> Vec<Point> {
    let bounds = region.bounds();
    let plane = |[u, v]: Point| [u + v / 2.0, v * 0.75_f64.sqrt()];
    let radius = bounds
        .corners()
        .iter()
        .map(|&corner| distance(corner, [0.0; 2]))
        .fold(1.0, f64::max);
    let top = (2.0 * radius).log2().ceil().exp2();
    // Rhombic cells, by their first corner and their side, in the lattice's own
    // skewed coordinates.
    let mut cells = vec![([-top, -top], 2.0 * top)];
    let mut points = Vec::new();
    while let Some(([u, v], side)) = cells.pop() {
        let half = side / 2.0;
        let centre = plane([u + side / 2.0, v + side / 2.0]);
        let suits = |size: f64| size < std::f64::consts::SQRT_2 * half;
        let finest = (sizing.at(centre) - sizing.growth * side)
            .max(sizing.anchors.iter().fold(1.0, |least, a| a.1.min(least)));
        if bounds.distance(centre) > side || !suits(finest) {
            continue;
        }
        let corners = [[u, v], [u + half, v], [u, v + half], [u + half, v + half]];
        points.extend(
            corners[1..]
                .iter()
                .map(|&corner| plane(corner))
                .filter(|&p| suits(sizing.at(p))),
        );
        cells.extend(corners.map(|corner| (corner, half)));
    }
    points
}
