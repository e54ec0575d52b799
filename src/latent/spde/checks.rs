//! Whether the discretisation does justice to the equation at the fitted
//! parameters.

use faer::Mat;

use super::Spde;
use crate::data::{Schedule, Series, Site};
use crate::error::{Concern, Result, Warning};
use crate::latent::chain::{Readout, Stepper, Sweeps, Symbolic, Timeline};
use crate::latent::{Dynamics, Sum};
use crate::linalg::{Linearised, quantile};
use crate::mesh::Point;
use crate::mesh::geometry::spread_out;
use crate::parameter::Parameters;

impl Spde {
    /// The checks that a fit to this series does not pass.
    pub fn checks(&self, at: &Parameters, series: &Series) -> Result<Vec<Warning>> {
        let settings = &self.discretisation;
        let scales = self.mean_scales(at)?;
        let range = scales.range;
        let mut warnings = Vec::new();
        let places = spread_out(
            &series
                .comm
                .thinned(series.sites.iter().map(|site| site.point), 2000),
            24,
        );
        let edge = settings.mesh.edge_within(settings.region);
        if edge > range / 3.0 {
            let message = format!(
                "edges near the data are {edge:.3} long, and the range is \
                 {range:.3}: set mesh.max_edge to {:.3} or less, or raise \
                 mesh.nodes",
                range / 5.0
            );
            warnings.push(Warning {
                check: Concern::MeshTooCoarse,
                message,
            });
        }
        let clearance = quantile(settings.mesh.clearances(&places), 0.25);
        if clearance < range / 3.0 {
            let message = format!(
                "a quarter of the data lie within {clearance:.3} of the mesh's \
                 edge, and the range is {range:.3}, so the edge distorts the \
                 variance: extend the mesh by about one range (mesh.margin)"
            );
            warnings.push(Warning {
                check: Concern::MeshTooSmall,
                message,
            });
        }
        if scales.has_variance && settings.variation.is_uniform() {
            let settled = (2.0 * scales.decay / self.equation.step).clamp(4.0, 60.0) as usize;
            let (error, place) =
                self.discrepancy(at, &places, series.longest_run().min(settled))?;
            if error > 0.1 {
                let message = format!(
                    "the discrete covariance is off the continuum's by {:.0}% \
                     of the variance, near ({:.4}, {:.4}) on the plane, so the \
                     parameters describe this mesh more than the equation: \
                     refine the mesh, raise model.substeps, or compare with \
                     model.family=continuum",
                    100.0 * error,
                    place[0],
                    place[1]
                );
                warnings.push(Warning {
                    check: Concern::Continuum,
                    message,
                });
            }
        }
        Ok(warnings)
    }

    /// The largest gap between the chain's covariance and the continuum's, as a
    /// share of the variance, among these places at the last of `steps` steps
    /// and the one before. Also returns where it is.
    pub fn discrepancy(
        &self,
        at: &Parameters,
        places: &[Point],
        steps: usize,
    ) -> Result<(f64, Point)> {
        let count = places.len();
        let from = |first: usize| {
            Schedule::new(
                steps,
                (first..steps).flat_map(|step| (0..count as u32).map(move |site| (step, site))),
            )
        };
        let sites = places.iter().map(|&point| Site::from(point)).collect();
        let series = Series::of_run(sites, from(steps - 1), from(steps.saturating_sub(2)));
        let mut alone = Sum::of_field(self.clone(), self.equation.step);
        if self.discretisation.mesh.is_spherical() {
            alone.domain = std::sync::Arc::new(crate::domain::Sphere::default());
        }
        let dynamics = Dynamics::new(&alone, &series)?;
        let chain = dynamics.chain(at, 0)?;
        let timeline = Timeline::new(&series.runs, chain.substeps, |_| 0);
        let symbolic = Symbolic::new(&chain);
        let sweeps = Sweeps {
            steppers: &[Stepper::new(chain, &symbolic)?],
            timeline: &timeline,
        };
        let [rows, targets] = [&series.rows, &series.targets].map(|schedule| Readout {
            schedule,
            projector: &dynamics.projector,
        });
        let discrete =
            sweeps.covariance_product(rows, Mat::identity(count, count).as_ref(), targets);

        let kernel = alone.kernel(&Linearised::constant(at.clone()), 2)?;
        let mut worst = (0.0, places[0]);
        for (k, (step, site)) in series.targets.entries().enumerate() {
            for (j, last) in series.sites.iter().enumerate() {
                let gap = (discrete[(k, j)]
                    - kernel.between(&(steps - 1, *last), &(step, series.sites[site])))
                .abs();
                worst = if gap > worst.0 {
                    (gap, last.point)
                } else {
                    worst
                };
            }
        }
        Ok((worst.0 / self.mean_scales(at)?.sd.powi(2), worst.1))
    }
}
