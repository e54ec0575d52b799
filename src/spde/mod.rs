//! The `spde` family: the equation on a mesh, as a chain in time.

mod assembly;
mod checks;
pub mod choose;
mod dynamics;
mod splines;
mod variation;
mod waves;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use assembly::Assembly;
use dynamics::Course;
pub use variation::{Flow, Terms, Variation};
pub use waves::Waves;

use crate::covariance::Continuum;
use crate::data::Series;
use crate::engine::plan::{self, Job, Planned};
use crate::engine::{Network, Stationary, System};
use crate::error::{Result, input};
use crate::family::{Character, Coordinate, Draws, Equation, Family, Parametric, Sampler, Warning};
use crate::kernel::Kernel;
use crate::linalg::{Linearised, Panel, Pattern};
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
    #[serde(default)]
    pub variation: Variation,
}

#[derive(Clone)]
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
        let dynamics = Course::new(self, &series, states.len());
        System::new(
            Arc::new(dynamics),
            Network { points, graph: Pattern::from_rows(links), probes },
            series,
            at,
        )
    }
}

impl Parametric for Spde {
    fn coordinates(&self, guess: &Character, extent: f64) -> Vec<Coordinate> {
        self.0.settings.variation.coordinates(self.0.equation, self.0.settings.region, guess, extent)
    }

    fn character(&self, at: &Parameters) -> Character {
        let Discretisation { variation, region, mesh, .. } = &self.0.settings;
        variation.character(self.0.equation, at, *region, mesh.bounds().centre())
    }

    fn has_variance(&self) -> bool {
        self.0.equation.smoothness() > 0.0
    }

    fn flow(&self, at: &Parameters, points: &[Point], step: i64) -> Vec<Point> {
        let Discretisation { variation, region, mesh, .. } = &self.0.settings;
        let period = variation.wind().map_or(0, |wind| wind.leading_to(step));
        variation.velocities(at, *region, mesh.bounds().centre(), points, period)
    }
}

/// The continuum covariance under the mean flow. It has no tangents.
impl Stationary for Spde {
    fn kernel(&self, at: &Linearised<Parameters>, lags: usize) -> Kernel {
        let gamma = self.character(&at.value).velocity.map(|v| v * at.value.number("c"));
        let mean = Linearised::constant(at.value.clone().with("gamma", &gamma));
        Continuum::new(self.0.equation.with_variance()).kernel(&mean, lags)
    }
}

impl Family for Spde {
    fn stationary(&self) -> Arc<dyn Stationary> {
        Arc::new(self.clone())
    }

    fn engine(&self, job: &Job) -> Result<Planned> {
        plan::for_chain(&|job| self.system(job.series.clone(), job.at), job)
    }

    fn sampler(&self, job: &Job) -> Result<Sampler> {
        let mut system = self.system(job.series.clone(), job.at)?;
        system.set(&Linearised::constant(job.at.clone()))?;
        Ok(Box::new(move |generators| {
            let (states, lanes) = (&system.timeline.states, generators.len());
            let mut draws = Draws::zeros(&system.series, lanes);
            let read = |state: usize, x: &Panel| {
                for (readout, draws) in
                    [(system.rows(), &mut draws.rows), (system.targets(), &mut draws.targets)]
                {
                    readout.read(readout.span(states[state].step), x.view(lanes), draws.as_mut());
                }
            };
            let sweeps = system.sweeps();
            sweeps.forwards(
                lanes,
                |state, _, x| sweeps.entering(state).draw(states[state].shock, x, generators),
                read,
            );
            draws
        }))
    }

    fn memory(&self, at: &Parameters, limit: usize) -> Result<usize> {
        const FRACTION: f64 = 1e-9;
        let field = self.system(Arc::new(Series::empty()), at)?.steppers[0].memory(FRACTION, limit);
        Ok(field.max(self.character(at).noise.memory(FRACTION).ceil() as usize).min(limit))
    }

    fn checks(&self, at: &Parameters, series: &Series) -> Result<Vec<Warning>> {
        checks::run(self, at, series)
    }
}
