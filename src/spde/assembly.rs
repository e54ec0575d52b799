//! From parameters to the chain's matrices, on dual numbers so that the tangents come from the same code.

use std::sync::Arc;

use super::{Boundary, Discretisation, Scheme, Stabilisation};
use crate::covariance::Continuum;
use crate::engine::{Dynamics, Stationary};
use crate::family::Equation;
use crate::family::noise::Noise;
use crate::fem::{Element, Space};
use crate::gmrf::{Chain, Colour};
use crate::linalg::{Dual, Linearised, Pattern, Sparse};
use crate::parameters::Parameters;

pub struct Assembly {
    pub equation: Equation,
    pub space: Space,
    pub settings: Discretisation,
    /// The patterns of K, of K_p for p = 1 to α, and of J.
    operator: Arc<Pattern>,
    powers: Vec<Arc<Pattern>>,
    ahead: Arc<Pattern>,
    /// The matrix on the time derivative.
    inertia: Sparse<Dual>,
    /// The local h at each node.
    diameters: Vec<f64>,
    /// The sponge's e-foldings for each unit of distance travelled, at each node.
    absorption: Vec<f64>,
}

impl Assembly {
    pub fn new(equation: Equation, settings: &Discretisation) -> Self {
        let space = Space::new(settings.mesh.clone());
        let operator = if equation.anisotropic { space.pattern.clone() } else { space.isotropic_pattern() };
        let powers: Vec<_> =
            std::iter::successors(Some(operator.clone()), |power| Some(operator.times(power)))
                .take(equation.alpha)
                .collect();
        let ahead = powers.last().map_or(space.pattern.clone(), |power| power.union(&space.pattern));
        let lumped = Sparse::diagonal(space.mass.iter().map(|&mass| mass.into()).collect());
        let inertia = match settings.scheme {
            Scheme::BlendedMass => {
                space.consistent_mass().map(|i, j, value| (value + lumped.get(i, j)) / 2.0)
            }
            _ => lumped,
        };
        let diameters = space.nodal_mean(|element| element.diameter);
        let absorption = match settings.boundary {
            Boundary::Sponge => absorption(settings, &diameters),
            _ => vec![0.0; space.size()],
        };
        Self {
            equation,
            space,
            settings: settings.clone(),
            operator,
            powers,
            ahead,
            inertia,
            diameters,
            absorption,
        }
    }

    /// The streamline diffusion's tensor over γγᵀ, for an element of diameter h.
    fn upwinding(&self, at: &Parameters<Dual>) -> impl Fn(f64) -> Dual {
        let [east, north] = at.pair("gamma");
        let (squared, kappa, alpha) =
            (east * east + north * north, at.number("kappa"), self.equation.alpha as i32);
        let (stabilisation, per_length) = (self.settings.stabilisation, squared.powf(-0.5));
        move |h| match stabilisation {
            Stabilisation::Streamline if squared.value > 0.0 => h * per_length,
            Stabilisation::Smooth => {
                // The optimal upwinding (h/2)(coth Pe − 1/Pe), with Pe/√(9 + Pe²) for the bracket.
                let diffusion = (kappa * kappa + 4.0 / (h * h)).powi(alpha) * (h * h / 4.0);
                h / 2.0 / (squared + (6.0 * diffusion / h).powi(2)).sqrt()
            }
            _ => Dual::default(),
        }
    }

    /// How many times faster than inside the region the field is renewed at each node.
    fn renewal(&self, at: &Parameters<Dual>) -> Vec<Dual> {
        let [east, north] = at.pair("gamma").map(|gamma| gamma / self.equation.damping(at));
        let travel = east * east + north * north;
        self.absorption
            .iter()
            .map(|&rate| if rate > 0.0 { (1.0 + travel * (rate * rate)).sqrt() } else { 1.0.into() })
            .collect()
    }

    /// K = κ²M + G.
    fn operator(&self, at: &Parameters<Dual>) -> Sparse<Dual> {
        let (([xx, xy, yy], _), mut operator) = (Equation::tensor(at), Sparse::zeros(&self.operator));
        operator.add(1.0.into(), &self.space.stiffness(|_| [[xx, xy], [xy, yy]]));
        operator.add(at.number("kappa").powi(2), &self.mass());
        operator
    }

    fn mass(&self) -> Sparse<Dual> {
        Sparse::diagonal(self.space.mass.iter().map(|&mass| mass.into()).collect())
    }

    /// L = K_α + B + S + N.
    fn drift(&self, at: &Parameters<Dual>, operator: &Sparse<Dual>, renewal: &[Dual]) -> Sparse<Dual> {
        let (gamma, one, mut drift) = (at.pair("gamma"), Dual::from(1.0), Sparse::zeros(&self.ahead));
        let step = operator.map(|i, _, value| value / self.space.mass[i]);
        let power =
            self.powers.iter().fold(self.mass(), |power, pattern| Sparse::product(pattern, &power, &step));
        drift.add(one, &power.map(|i, _, value| value * renewal[i]));
        drift.add(one, &self.space.advection(gamma));
        if self.settings.stabilisation != Stabilisation::None {
            let upwinding = self.upwinding(at);
            let tensor = |element: &Element| {
                let along = upwinding(element.diameter);
                gamma.map(|a| gamma.map(|b| a * b * along))
            };
            drift.add(one, &self.space.stiffness(tensor));
        }
        if self.settings.boundary != Boundary::Neumann {
            drift.add(one, &self.space.inflow(gamma));
        }
        drift
    }

    /// τ̃ at each node: τ, raised to make up for the variance that streamline diffusion removes.
    fn forcing(&self, at: &Parameters<Dual>) -> impl Iterator<Item = Dual> {
        let (([xx, xy, yy], determinant), [east, north], upwinding) =
            (Equation::tensor(at), at.pair("gamma"), self.upwinding(at));
        // det(H + s γγᵀ) / det H = 1 + s γᵀH⁻¹γ.
        let (norm, tau) = (
            (yy * east * east - 2.0 * xy * east * north + xx * north * north) / determinant,
            at.number("tau"),
        );
        // The published factor restores the spectrum's tail. The variance feels only the share
        // α / (α + α_S) of the added diffusion, and that is what the smooth form restores.
        let share = match self.settings.stabilisation {
            Stabilisation::Smooth => self.equation.alpha as f64 / (self.equation.smoothness() + 1.0).max(1.0),
            _ => 1.0,
        };
        self.diameters.iter().map(move |&h| tau * (1.0 + upwinding(h) * norm * share).sqrt().sqrt())
    }

    fn chain(&self, at: &Parameters<Dual>, stations: usize, part: fn(Dual) -> f64) -> Chain {
        let Discretisation { scheme, substeps, .. } = self.settings;
        let (dt, noise) = (self.equation.step / substeps as f64 / at.number("c"), Noise::of(at));
        let (operator, renewal) = (self.operator(at), self.renewal(at));
        let drift = self.drift(at, &operator, &renewal);
        let side = |share: f64| {
            let mut side = Sparse::zeros(if share == 0.0 { &self.inertia.pattern } else { &self.ahead });
            side.add(1.0.into(), &self.inertia);
            side.add(share * dt, &drift);
            side
        };
        let theta = scheme.theta();

        // A station's noise is one more component, with J = K = M = 1 and R its correlation over a substep.
        let persistence = noise.station_correlation.powf(1.0 / substeps as f64);
        let extended =
            |matrix: Sparse<Dual>, own: Dual| matrix.map_values(part).extended(stations, part(own));
        let colour = |order: usize, scale: &mut dyn Iterator<Item = Dual>, own: Dual| Colour {
            scale: scale.chain(std::iter::repeat_n(own, stations)).map(part).collect(),
            order,
        };
        let (tau, order, root) = (at.number("tau"), self.equation.alpha_s as usize, dt.sqrt());
        let mut start = self.space.mass.iter().map(|&mass| tau / (std::f64::consts::SQRT_2 * mass));
        let mut forcing = self.forcing(at).zip(&renewal).map(|(tau, renewal)| tau * root * renewal.sqrt());
        Chain {
            ahead: extended(side(theta), 1.0.into()),
            behind: extended(side(theta - 1.0), persistence),
            operator: extended(operator, 1.0.into()),
            mass: self.space.mass.iter().copied().chain(std::iter::repeat_n(1.0, stations)).collect(),
            shocks: [
                colour(self.equation.alpha + order, &mut start, noise.station_sd),
                colour(order, &mut forcing, noise.station_sd * (1.0 - persistence * persistence).sqrt()),
            ],
            substeps,
            nugget: part(noise.sd.powi(2)),
        }
    }
}

/// Zero in the region, and rising as a square across the margin, so that a crossing takes a few e-foldings.
fn absorption(settings: &Discretisation, diameters: &[f64]) -> Vec<f64> {
    const FOLDINGS: f64 = 3.0;
    let nodes = settings.mesh.nodes();
    let rate = |((&node, clearance), &h): ((_, f64), &f64)| {
        let outside = settings.region.distance(node);
        let margin = (outside + clearance).max(2.0 * h);
        3.0 * FOLDINGS * (outside / margin).powi(2) / margin
    };
    nodes.iter().zip(settings.mesh.clearances(nodes)).zip(diameters).map(rate).collect()
}

/// The field's chain, with the noise of this many stations beside it.
pub struct WithStations {
    pub assembly: Arc<Assembly>,
    pub stations: usize,
}

impl Dynamics for WithStations {
    fn chain(&self, at: &Linearised<Parameters>) -> Linearised<Chain> {
        at.build(|at, part| self.assembly.chain(at, self.stations, part))
    }

    fn approximation(&self) -> Arc<dyn Stationary> {
        Arc::new(Continuum::new(self.assembly.equation.with_variance()))
    }
}
