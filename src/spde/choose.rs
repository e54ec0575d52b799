//! Choosing a mesh and a time scheme from a pilot estimate of the field.

use std::f64::consts::{PI, TAU};

use faer::c64;

use super::Scheme;
use super::assembly::knob;
use crate::error::Result;
use crate::family::{Character, Equation};
use crate::linalg::quantile;
use crate::memory::Memory;
use crate::mesh::geometry::{core_points, distance, nearest_distances, sample};
use crate::mesh::{Bounds, Mesh, Point, Polygon, Sizing, triangulate};

/// What the user asked of an automatic mesh, in the plane's units.
#[derive(Clone, Debug, Default)]
pub struct Wishes {
    pub max_edge: Option<f64>,
    pub margin: Option<f64>,
    /// About how many nodes the fine part may have.
    pub nodes: Option<usize>,
    pub boundary: Option<Polygon>,
}

/// How fast edges lengthen away from the fine part.
const GROWTH: f64 = 0.25;
/// Networks up to this size have a node at each station.
const MOST_ANCHORS: usize = 400;

/// The box that holds the data, strays apart.
pub fn region(places: &[Point]) -> Bounds {
    Bounds::of(core_points(places))
}

/// Refuses a mesh whose matrices alone would not fit.
pub fn check_size(nodes: f64, memory: Memory) -> Result<()> {
    const BYTES_PER_NODE: f64 = 6000.0;
    let job = format!("a mesh of {nodes:.0} nodes");
    memory.check(BYTES_PER_NODE * nodes, &job, "use fewer nodes (mesh.grid, mesh.max_edge, mesh.nodes)")
}

/// The nearest power of 2^(1/4) times `unit`. Rounding errors in a pilot then cannot change the mesh.
fn rounded(length: f64, unit: f64) -> f64 {
    unit * ((4.0 * (length / unit).log2()).round() / 4.0).exp2()
}

/// A mesh that is fine over the data and where the flow comes from, and coarse out to about a range beyond.
pub fn mesh(places: &[Point], field: &Character, step: f64, wishes: &Wishes, memory: Memory) -> Result<Mesh> {
    let region = region(places);
    let unit = if region.diagonal() > 0.0 { region.diagonal() } else { field.range };
    let stretch = (field.anisotropy[0] + field.anisotropy[3]) / 2.0;
    let stretch = (stretch + (stretch * stretch - 1.0).max(0.0).sqrt()).sqrt();
    let [short, long] = [1.0 / stretch, stretch].map(|factor| rounded(factor * field.range, unit));
    let heading = (field.velocity[1].atan2(field.velocity[0]) / TAU * 32.0).round() * TAU / 32.0;
    let upwind = |p: Point, by: f64| [p[0] - by * heading.cos(), p[1] - by * heading.sin()];
    let [stride, travel] = [step, field.decay].map(|time| rounded(field.speed() * time, unit));

    // What reaches the stations within a few steps must be resolved on its way.
    let approach = (knob("APPROACH", 3.0) * stride).min(travel).min(unit).min(2.0 * long);
    let core = Polygon::hull(region.corners().into_iter().flat_map(|p| [p, upwind(p, approach)]).collect());
    let spacings = nearest_distances(&sample(places, 2000));
    let spacing = quantile(spacings.clone(), 0.5) * (spacings.len() as f64 / places.len() as f64).sqrt();
    let budget =
        wishes.nodes.unwrap_or((places.len() / 2).clamp(knob("NODES", 1500.0) as usize, 20_000)) as f64;
    let (area, perimeter) = core.measure();
    // The fine part has area / (0.87 h²) nodes, and the grading around it perimeter / (0.87 GROWTH h).
    let nodes = |h: f64| (area / (h * h) + perimeter / (GROWTH * h)) / 0.87;
    let affordable = std::iter::successors(Some(unit), |h| Some(h / 1.05))
        .take_while(|&h| nodes(h) <= budget)
        .take(400)
        .last();
    let wanted = (short / 8.0).min(unit / 12.0).min((spacing / 2.0).max(short / knob("PERRANGE", 40.0)));
    let fine = wishes
        .max_edge
        .unwrap_or(if wishes.nodes.is_some() { 0.0 } else { wanted }.max(affordable.unwrap_or(unit)));
    check_size(nodes(fine), memory)?;

    let margin = wishes.margin.unwrap_or((knob("MARGIN", 0.9) * long).max(3.0 * fine));
    let reach = approach + (knob("REACH", 1.0) * long).min(1.5 * travel);
    let around = |p: Point| {
        (0..12)
            .map(move |k| f64::from(k) * PI / 6.0)
            .map(move |a| [p[0] + margin * a.cos(), p[1] + margin * a.sin()])
    };
    let corners = region.corners().into_iter().flat_map(|p| [p, upwind(p, reach)]);
    let strays: Vec<Point> = places.iter().copied().filter(|&p| region.distance(p) > 0.0).collect();
    let domain = wishes
        .boundary
        .clone()
        .unwrap_or_else(|| Polygon::hull(corners.chain(strays.iter().copied()).flat_map(around).collect()));
    let anchors = match places.len() <= MOST_ANCHORS {
        true => places
            .iter()
            .zip(spacings)
            .map(|(&p, nearest)| (p, nearest.clamp(fine / knob("ANCHOR", 1.0), fine)))
            .collect(),
        false => sample(&strays, MOST_ANCHORS).into_iter().map(|p| (p, fine)).collect(),
    };
    let furthest = strays.iter().map(|&p| distance(p, region.centre())).fold(0.0, f64::max);
    triangulate(
        &domain,
        &Sizing {
            core,
            fine,
            coarse: (short / knob("COARSE", 3.0)).max(furthest / 8.0).max(fine),
            growth: GROWTH,
            anchors,
        },
    )
}

/// The fewest substeps that keep the time scheme's error small beside the error of a one-step forecast.
///
/// Both are sums over the plane waves that a mesh with this edge carries, weighted by their variance.
pub fn substeps(equation: &Equation, scheme: Scheme, field: &Character, edge: f64) -> usize {
    const MOST: usize = 8;
    let (nu, theta) =
        (equation.smoothness().max(0.5), if scheme == Scheme::ImplicitEuler { 1.0 } else { 0.5 });
    let kappa = (8.0 * nu).sqrt() / field.range;
    let mut waves = Vec::new();
    for k in std::iter::successors(Some(2.0 / (edge * kappa)), |k| Some(k / 1.2)).take_while(|&k| k > 0.01) {
        let (symbol, phase) = (1.0 + k * k, k * kappa * field.speed() * equation.step);
        let (variance, decay) =
            (2.0 * nu * k * k * 1.2_f64.ln() * symbol.powf(-nu - 1.0), symbol.powi(equation.alpha as i32));
        waves.extend((0..8).map(|j| {
            (
                variance / 8.0,
                c64::new(
                    decay * equation.step / field.decay,
                    phase * ((f64::from(j) + 0.5) * PI / 16.0).cos(),
                ),
            )
        }));
    }
    let noise = (field.noise.sd / field.sd).powi(2);
    let forecast_error =
        noise + waves.iter().map(|(variance, z)| variance * (1.0 - (-2.0 * z.re).exp())).sum::<f64>();
    let enough = |&substeps: &usize| {
        let gap = |z: c64| {
            ((1.0 - (1.0 - theta) * z / substeps as f64) / (1.0 + theta * z / substeps as f64))
                .powi(substeps as i32)
                - (-z).exp()
        };
        let [squared, plain] = [2, 1].map(|power| {
            waves.iter().map(|&(variance, z)| variance * gap(z).norm().powi(power)).sum::<f64>()
        });
        squared <= knob("SUBTOL", 0.03) * forecast_error && plain <= 0.04
    };
    (1..MOST).find(enough).unwrap_or(MOST)
}
