//! Draws of the Gamma field, as a sum of cylinders with random masses.
//!
//! The jumps of a Gamma measure are exp(−T) E, with T a Poisson process of unit
//! rate for each unit of volume and E exponential. Each jump adds its mass to
//! every site whose cylinder holds it.

use std::f64::consts::PI;

use rand::RngExt;
use rand_distr::{Distribution, Exp1};

use super::Cylinder;
use crate::data::Series;
use crate::error::{Result, require};
use crate::generator::Drawer;
use crate::mesh::{Bounds, Point};

/// Jumps are kept up to this T. What is left out has a mean mass of
/// exp(−DEPTH).
const DEPTH: f64 = 18.0;

/// Draws, for each target, the probability that its V is exceeded.
pub fn drawer<'a>(cylinder: Cylinder<f64>, step: f64, series: &'a Series) -> Result<Drawer<'a>> {
    // In these coordinates a cylinder's base is the unit disc, and time is in
    // steps.
    let Cylinder {
        radius,
        duration,
        velocity,
        tensor: [xx, xy, yy],
    } = cylinder;
    let determinant = xx * yy - xy * xy;
    // A (x, y)ᵀ, where AᵀA = H⁻¹/radius².
    let round = move |[x, y]: Point| {
        [
            (x * yy - y * xy) / (yy * determinant).sqrt() / radius,
            y / yy.sqrt() / radius,
        ]
    };
    let drift = round(velocity.map(|v| v * step));
    let duration = duration / step;
    let mut sites: Vec<(Point, usize)> = series
        .sites
        .iter()
        .map(|site| round(site.point))
        .zip(0..)
        .collect();
    sites.sort_by(|a, b| a.0[0].total_cmp(&b.0[0]));
    // A storm is born anywhere from which it can reach a site within its life.
    let starts = sites
        .iter()
        .flat_map(|&(p, _)| [p, [p[0] - drift[0] * duration, p[1] - drift[1] * duration]]);
    let region = Bounds::of(starts.flat_map(|[x, y]| [[x - 1.0, y - 1.0], [x + 1.0, y + 1.0]]));
    // Births in a step. A cylinder has the volume π × duration, and holds DEPTH
    // jumps on average.
    let rate = DEPTH * region.sides()[0] * region.sides()[1] / (PI * duration);
    require!(
        rate * (series.steps() as f64 + duration * series.runs.len() as f64) * duration.max(1.0)
            < 2e10,
        "the storms are so small beside the region that there are too many to \
         draw: ask for fewer steps, or for places closer together"
    );
    Ok(Box::new(move |random| {
        let m = sites.len();
        let mut survivals = Vec::with_capacity(series.targets.count());
        for run in &series.runs {
            let mut masses = vec![0.0; run.len() * m];
            let mut birth = -duration;
            while birth < run.len() as f64 {
                let [wait, size]: [f64; 2] = [(); 2].map(|()| Exp1.sample(random));
                birth += wait / rate;
                // E exp(−T), with T uniform on (0, DEPTH).
                let mass = size * (-DEPTH * random.random::<f64>()).exp();
                let origin = [0, 1].map(|k| random.random_range(region.low[k]..region.high[k]));
                for step in birth.max(0.0).ceil() as usize
                    ..((birth + duration).ceil() as usize).min(run.len())
                {
                    let [x, y] = [0, 1].map(|k| origin[k] + drift[k] * (step as f64 - birth));
                    let strip = sites[sites.partition_point(|site| site.0[0] < x - 1.0)..]
                        .iter()
                        .take_while(|site| site.0[0] <= x + 1.0);
                    strip
                        .filter(|(p, _)| (p[0] - x).powi(2) + (p[1] - y).powi(2) <= 1.0)
                        .for_each(|site| masses[step * m + site.1] += mass);
                }
            }
            for step in run.clone() {
                for &site in &series.targets.sites[series.targets.at(step)] {
                    let (mass, wait): (f64, f64) = (
                        masses[(step - run.start) * m + site as usize] + (-DEPTH).exp(),
                        Exp1.sample(random),
                    );
                    // V = E/Λ, so 1/(1 + V) = Λ/(Λ + E).
                    survivals.push(mass / (mass + wait));
                }
            }
        }
        survivals
    }))
}
