//! Whether the discretisation does justice to the equation at the fitted parameters.

use std::sync::Arc;

use faer::Mat;

use super::Spde;
use crate::covariance::Continuum;
use crate::data::{Schedule, Series, Site};
use crate::engine::Stationary;
use crate::error::Result;
use crate::family::{Parametric, Warning};
use crate::linalg::{Linearised, quantile};
use crate::mesh::Point;
use crate::mesh::geometry::spread_out;
use crate::parameters::Parameters;

pub fn run(spde: &Spde, at: &Parameters, series: &Series) -> Result<Vec<Warning>> {
    let (space, range, mut warnings) = (&spde.0.space, spde.character(at).range, Vec::new());
    let places = spread_out(&series.team.thinned(series.sites.iter().map(|site| site.point), 2000), 24);
    let edge = space.mesh.edge_within(spde.0.settings.region);
    if edge > range / 3.0 {
        let message = format!(
            "edges near the data are {edge:.3} long, and the range is {range:.3}: set mesh.max_edge to {:.3} or less, or raise mesh.nodes",
            range / 5.0
        );
        warnings.push(Warning { check: "mesh_too_coarse", message });
    }
    let clearance = quantile(space.mesh.clearances(&places), 0.25);
    if clearance < range / 3.0 {
        let message = format!(
            "a quarter of the data lie within {clearance:.3} of the mesh's edge, and the range is {range:.3}, so the edge distorts the \
             variance: extend the mesh by about one range (mesh.margin)"
        );
        warnings.push(Warning { check: "mesh_too_small", message });
    }
    if spde.has_variance() && spde.0.settings.variation.is_uniform() {
        let settled = (2.0 * spde.character(at).decay / spde.0.equation.step).clamp(4.0, 60.0) as usize;
        let (error, place) = discrepancy(spde, at, &places, series.longest_run().min(settled))?;
        if error > 0.1 {
            let message = format!(
                "the discrete covariance is off the continuum's by {:.0}% of the variance, near ({:.4}, {:.4}) on the plane, so the \
                 parameters describe this mesh more than the equation: refine the mesh, raise model.substeps, or compare with \
                 model.family=continuum",
                100.0 * error,
                place[0],
                place[1]
            );
            warnings.push(Warning { check: "continuum", message });
        }
    }
    Ok(warnings)
}

/// The largest gap between the chain's covariance and the continuum's, as a share of the variance, among
/// these places at the last of `steps` steps and the one before. Also returns where it is.
pub fn discrepancy(spde: &Spde, at: &Parameters, places: &[Point], steps: usize) -> Result<(f64, Point)> {
    let (count, sites) = (places.len(), places.iter().map(|&point| Site::from(point)).collect::<Vec<_>>());
    let during = |first: usize| {
        Schedule::new(steps, (first..steps).flat_map(|step| (0..count as u32).map(move |site| (step, site))))
    };
    let (rows, targets) = (during(steps - 1), during(steps.saturating_sub(2)));
    let series = Arc::new(Series::of_run(sites, rows, targets));
    let system = spde.system(series.clone(), at)?;
    let discrete = system.sweeps().covariance_product(
        system.rows(),
        Mat::identity(count, count).as_ref(),
        system.targets(),
    );
    let kernel = Continuum::new(spde.0.equation).kernel(&Linearised::constant(at.clone()), 2);
    let mut worst = (0.0, places[0]);
    for (k, (step, site)) in series.targets.entries().enumerate() {
        for (j, last) in series.sites.iter().enumerate() {
            let gap =
                (discrete[(k, j)] - kernel.between(&(steps - 1, *last), &(step, series.sites[site]))).abs();
            worst = if gap > worst.0 { (gap, last.point) } else { worst };
        }
    }
    Ok((worst.0 / spde.character(at).sd.powi(2), worst.1))
}
