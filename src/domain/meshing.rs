//! Choosing a mesh from a pilot estimate of the field.

use std::collections::BTreeSet;
use std::f64::consts::{PI, TAU};

use super::{MeshRequest, Plane};
use crate::error::Result;
use crate::linalg::quantile;
use crate::memory::Memory;
use crate::mesh::geometry::{distance, nearest_distances, sample};
use crate::mesh::{Mesh, PlaceSummary, Point, Polygon, Sizing, triangulate};

/// How fast edges lengthen away from the fine part.
const GROWTH: f64 = 0.25;
/// The usual most nodes. Dense data get more, up to one for every two places.
const NODES: usize = 3000;
/// Networks up to this size have a node at each station.
const MOST_ANCHORS: usize = 400;

/// Refuses a mesh whose matrices alone would not fit.
pub fn check_size(nodes: f64, memory: Memory) -> Result<()> {
    const BYTES_PER_NODE: f64 = 6000.0;
    let job = format!("a mesh of {nodes:.0} nodes");
    memory.check(
        BYTES_PER_NODE * nodes,
        &job,
        "use fewer nodes (mesh.grid, mesh.max_edge, mesh.nodes)",
    )
}

/// The nearest power of 2^(1/4) times `unit`. Rounding errors in a pilot then
/// cannot change the mesh.
pub fn rounded(length: f64, unit: f64) -> f64 {
    unit * ((4.0 * (length / unit).log2()).round() / 4.0).exp2()
}

fn around(p: Point, radius: f64) -> impl Iterator<Item = Point> {
    let angles = (0..12).map(|k| f64::from(k) * PI / 6.0);
    angles.map(move |a| [p[0] + radius * a.cos(), p[1] + radius * a.sin()])
}

/// A mesh of about this many nodes for a field at rest. They lie where the data do, which
/// on a coast or along a river is a small part of the region.
pub fn near_data(plane: &Plane, request: &MeshRequest, nodes: usize) -> Result<Mesh> {
    const GROWTH: f64 = 1.0;
    let PlaceSummary {
        region,
        sample,
        strays,
        ..
    } = request.places;
    let unit = if region.diagonal() > 0.0 {
        region.diagonal()
    } else {
        request.scales.range
    };
    let nodes = plane.nodes.unwrap_or(nodes) as f64;
    let margin = plane.margin.unwrap_or(unit / 4.0);
    let corners = region.corners().into_iter().chain(strays.iter().copied());
    let domain = match &plane.boundary {
        Some(parts) => request.frame.region(parts),
        None => Polygon::hull(corners.flat_map(|p| around(p, margin)).collect()),
    };
    let mut edge = plane.max_edge.unwrap_or(0.6 * unit / nodes.sqrt());
    check_size((unit / edge).powi(2), request.memory)?;
    let with_edge = |edge: f64| {
        // Each place lies in a triangle of one equilateral lattice. Unequal triangles would
        // give a field of short range an unequal variance.
        let origin = region.centre();
        let height = edge * 0.75_f64.sqrt();
        let corners = |place: &Point| {
            let v = (place[1] - origin[1]) / height;
            let u = (place[0] - origin[0]) / edge - v / 2.0;
            let [i, j] = [u, v].map(|x| x.floor() as i64);
            let far = i64::from(u - u.floor() + v - v.floor() > 1.0);
            [[i + far, j + far], [i + 1, j], [i, j + 1]]
        };
        let node = |[i, j]: [i64; 2]| {
            [
                origin[0] + (i as f64 + j as f64 / 2.0) * edge,
                origin[1] + j as f64 * height,
            ]
        };
        let mut lattice = BTreeSet::from_iter(sample.iter().flat_map(corners));
        for _ in 0..(request.budget.fine_within / edge).round() as usize {
            let ring = |&[i, j]: &[i64; 2]| {
                [[1, 0], [0, 1], [-1, 1], [-1, 0], [0, -1], [1, -1]].map(|[a, b]| [i + a, j + b])
            };
            lattice.extend(Vec::from_iter(lattice.iter().flat_map(ring)));
        }
        let anchors = Vec::from_iter(lattice.into_iter().map(|own| (node(own), edge)));
        let core = Polygon::hull(around(anchors[0].0, edge / 4.0).collect());
        let coarse = edge.max(domain.bounds().diagonal() / 6.0);
        triangulate(
            &domain,
            &Sizing {
                core,
                fine: edge,
                coarse,
                growth: GROWTH,
                anchors,
            },
        )
    };
    let mut mesh = with_edge(edge)?;
    for _ in (0..4).filter(|_| plane.max_edge.is_none()) {
        let excess = mesh.nodes().len() as f64 / nodes;
        if (0.85..1.15).contains(&excess) || excess < 1.0 && edge < unit / 100.0 {
            break;
        }
        edge *= excess.powf(0.7);
        mesh = with_edge(edge)?;
    }
    Ok(mesh)
}

/// A mesh that is fine over the data and where the flow comes from, and coarse
/// out to about a range beyond.
pub fn adapted(plane: &Plane, request: &MeshRequest) -> Result<Mesh> {
    let &MeshRequest {
        places,
        scales: field,
        step,
        memory,
        ..
    } = request;
    let &PlaceSummary {
        count,
        region,
        ref strays,
        ..
    } = places;
    let unit = if region.diagonal() > 0.0 {
        region.diagonal()
    } else {
        field.range
    };
    let stretch = (field.anisotropy[0] + field.anisotropy[3]) / 2.0;
    let stretch = (stretch + (stretch * stretch - 1.0).max(0.0).sqrt()).sqrt();
    let [short, long] = [1.0 / stretch, stretch].map(|factor| rounded(factor * field.range, unit));
    let heading = (field.velocity[1].atan2(field.velocity[0]) / TAU * 32.0).round() * TAU / 32.0;
    let upwind = |p: Point, by: f64| [p[0] - by * heading.cos(), p[1] - by * heading.sin()];
    let [stride, travel] = [step, field.decay].map(|time| rounded(field.speed() * time, unit));

    // What reaches the stations within a few steps must be resolved on its way.
    let approach = (3.0 * stride).min(travel).min(unit).min(2.0 * long);
    let padding = (0.3 * short).min(unit / 12.0);
    let padded = region
        .corners()
        .into_iter()
        .flat_map(|p| around(p, padding));
    let core = Polygon::hull(
        padded
            .chain(region.corners().map(|p| upwind(p, approach)))
            .collect(),
    );
    let spacings = nearest_distances(&places.sample);
    let spacing = quantile(spacings.clone(), 0.5) * (spacings.len() as f64 / count as f64).sqrt();
    let budget = plane
        .nodes
        .or(request.budget.nodes)
        .unwrap_or((count / 2).clamp(NODES, 20_000)) as f64;
    let (area, perimeter) = core.measure();
    // The fine part has area / (0.87 h²) nodes, and the grading around it
    // perimeter / (0.87 GROWTH h).
    let nodes = |h: f64| (area / (h * h) + perimeter / (GROWTH * h)) / 0.87;
    let affordable = std::iter::successors(Some(unit), |h| Some(h / 1.05))
        .take_while(|&h| nodes(h) <= budget)
        .take(400)
        .last();
    // The stations see detail down to their spacing or, if features outlast a
    // crossing, to a part of a step's drift.
    let detail = (spacing / 2.0).min(if travel > short {
        stride / 4.0
    } else {
        f64::INFINITY
    });
    let wanted = (short / 10.0)
        .min(unit / 12.0)
        .min(detail.max(short / 40.0));
    let fine = plane.max_edge.unwrap_or(
        if plane.nodes.is_some() { 0.0 } else { wanted }.max(affordable.unwrap_or(unit)),
    );
    check_size(nodes(fine), memory)?;

    let margin = plane.margin.unwrap_or((1.4 * long).max(3.0 * fine));
    let reach = approach + long.min(1.5 * travel);
    let corners = region
        .corners()
        .into_iter()
        .flat_map(|p| [p, upwind(p, reach)]);
    let domain = plane
        .boundary
        .as_ref()
        .map(|parts| request.frame.region(parts))
        .unwrap_or_else(|| {
            Polygon::hull(
                corners
                    .chain(strays.iter().copied())
                    .flat_map(|p| around(p, margin))
                    .collect(),
            )
        });
    let anchors = match count <= MOST_ANCHORS {
        true => places
            .sample
            .iter()
            .zip(spacings)
            .map(|(&p, nearest)| (p, nearest.clamp(fine / 3.0, fine)))
            .collect(),
        false => sample(strays, MOST_ANCHORS)
            .into_iter()
            .map(|p| (p, fine))
            .collect(),
    };
    let furthest = strays
        .iter()
        .map(|&p| distance(p, region.centre()))
        .fold(0.0, f64::max);
    triangulate(
        &domain,
        &Sizing {
            core,
            fine,
            coarse: (short / 3.0).max(furthest / 8.0).max(fine),
            growth: GROWTH,
            anchors,
        },
    )
}
