//! The `spde` family: the equation on a mesh, as a chain in time.

mod assembly;
mod checks;
pub mod choose;
mod waves;

use std::collections::BTreeMap;
use std::sync::Arc;

use faer::Mat;
use serde::{Deserialize, Serialize};

use assembly::{Assembly, WithStations};
pub use waves::Waves;

use crate::data::Series;
use crate::engine::plan::{self, Job, Planned};
use crate::engine::{Network, System};
use crate::error::{Result, input};
use crate::family::{Character, Coordinate, Draws, Equation, Family, Sampler, Warning};
use crate::linalg::{Panel, Pattern};
use crate::mesh::{Bounds, Mesh, Point};
use crate::parameters::Parameters;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    ImplicitEuler,
    CrankNicolson,
    /// Crank-Nicolson with the mean of the lumped and the consistent mass matrix, which slows short waves
    /// half as much. The consistent one alone would inflate their variance.
    BlendedMass,
}

impl Scheme {
    /// θ, the weight on the later state.
    fn theta(self) -> f64 {
        if self == Self::ImplicitEuler { 1.0 } else { 0.5 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stabilisation {
    None,
    Streamline,
    /// Streamline diffusion that fades out with the Péclet number, smoothly in the velocity.
    Smooth,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Boundary {
    Neumann,
    Inflow,
    /// `Inflow`, and faster decay and forcing outside the region, so that what drifts in has its full variance.
    Sponge,
}

/// Everything that turns the equation into matrices.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Discretisation {
    pub scheme: Scheme,
    pub substeps: usize,
    pub stabilisation: Stabilisation,
    pub boundary: Boundary,
    /// The region of interest, which the sponge leaves alone.
    pub region: Bounds,
    pub mesh: Arc<Mesh>,
}

pub struct Spde(Arc<Assembly>);

impl Spde {
    pub fn new(equation: Equation, discretisation: &Discretisation) -> Self {
        Self(Arc::new(Assembly::new(equation, discretisation)))
    }

    /// The chain for a series. Each station whose own noise is modelled adds a component to the state.
    pub fn system(&self, series: Arc<Series>, at: &Parameters) -> Result<System> {
        let space = &self.0.space;
        let places: Vec<Point> = series.sites.iter().map(|site| site.point).collect();
        let mut probes = space.project(&places).map_err(|_| input!("a point lies outside the mesh"))?;
        let (mut points, mut states) = (space.mesh.nodes().to_vec(), BTreeMap::new());
        let mut links = vec![Vec::new(); space.size()];
        for (probe, (site, station)) in probes
            .iter_mut()
            .zip(&series.sites)
            .filter_map(|(probe, site)| Some((probe, (site, site.station?))))
        {
            let state = *states.entry(station).or_insert_with(|| {
                points.push(site.point);
                links.push(Vec::new());
                points.len() - 1
            });
            *probe = probe.with(state);
            for (node, _) in probe.terms() {
                links[node].push(state as u32);
                links[state].push(node as u32);
            }
        }
        links
            .iter_mut()
            .take(space.size())
            .enumerate()
            .for_each(|(node, row)| row.extend(space.pattern.row(node)));
        let dynamics = WithStations { assembly: self.0.clone(), stations: states.len() };
        System::new(
            Arc::new(dynamics),
            Network { points, graph: Pattern::from_rows(links), probes },
            series,
            at,
        )
    }
}

impl Family for Spde {
    fn coordinates(&self, guess: &Character, extent: f64) -> Vec<Coordinate> {
        self.0.equation.coordinates(guess, extent)
    }

    fn character(&self, at: &Parameters) -> Character {
        self.0.equation.character(at)
    }

    fn has_variance(&self) -> bool {
        self.0.equation.smoothness() > 0.0
    }

    fn engine(&self, job: &Job) -> Result<Planned> {
        plan::for_chain(self.system(job.series.clone(), job.at)?, job)
    }

    fn sampler(&self, job: &Job) -> Result<Sampler> {
        let system = self.system(job.series.clone(), job.at)?;
        Ok(Box::new(move |generators| {
            let (System { stepper, timeline, .. }, lanes) = (&system, generators.len());
            let readouts = [system.rows(), system.targets()];
            let mut draws = readouts.map(|readout| Mat::zeros(readout.schedule.count(), lanes));
            let read = |state: usize, x: &Panel| {
                for (readout, draws) in readouts.iter().zip(&mut draws) {
                    readout.read(readout.span(timeline.states[state].1), x.view(lanes), draws.as_mut());
                }
            };
            stepper.sweep(
                timeline,
                lanes,
                |state, x| stepper.draw(timeline.states[state].0, x, generators),
                read,
            );
            let [rows, targets] = draws;
            Draws { rows, targets }
        }))
    }

    fn memory(&self, at: &Parameters, limit: usize) -> Result<usize> {
        const FRACTION: f64 = 1e-9;
        let field = self
            .system(Arc::new(Series::arrange(&[], &[], &[], None, &[]).0), at)?
            .stepper
            .memory(FRACTION, limit);
        Ok(field.max(self.character(at).noise.memory(FRACTION).ceil() as usize).min(limit))
    }

    fn checks(&self, at: &Parameters, series: &Series) -> Result<Vec<Warning>> {
        checks::run(self, at, series)
    }
}
