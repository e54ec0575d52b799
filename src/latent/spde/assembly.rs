//! From parameters to the chain's matrices. The same code gives their values,
//! their tangents and a gradient.

use std::sync::Arc;

use super::rational::{Fraction, fractions};
use super::variation::{Fields, Local};
use super::{Boundary, Discretisation, Scheme, Stabilisation};
use crate::error::Result;
use crate::fem::{Element, Space};
use crate::latent::Equation;
use crate::latent::chain::{Block, Chain};
use crate::latent::equation::determinant;
use crate::linalg::{Pattern, Real, Sparse};
use crate::mesh::Point;
use crate::parameter::Parameters;

pub struct Assembly {
    pub equation: Equation,
    pub space: Space,
    pub settings: Discretisation,
    /// The field is a sum of one copy of the mesh for each of these.
    pub fractions: Vec<Fraction>,
    /// The coefficients at the nodes.
    fields: Fields,
    /// The patterns of K, of K_p for p = 1 to α, and of J.
    operator: Arc<Pattern>,
    powers: Vec<Arc<Pattern>>,
    ahead: Arc<Pattern>,
    /// The matrix on the time derivative.
    inertia: Sparse,
    /// The local h at each node.
    diameters: Vec<f64>,
    /// The sponge's e-foldings for each unit of distance travelled, at each
    /// node.
    absorption: Vec<f64>,
}

impl Assembly {
    pub fn new(equation: Equation, settings: &Discretisation) -> Self {
        let variation = &settings.variation;
        let mesh = &settings.mesh;
        let space = Space::new(mesh.clone(), variation.barrier.as_ref());
        let isotropic = !equation.anisotropic && variation.anisotropy.is_empty();
        let operator = if isotropic {
            space.isotropic_pattern()
        } else {
            space.pattern.clone()
        };
        let powers: Vec<_> =
            std::iter::successors(Some(operator.clone()), |power| Some(operator.times(power)))
                .take(equation.alpha as usize)
                .collect();
        let ahead = powers
            .last()
            .map_or(space.pattern.clone(), |power| power.union(&space.pattern));
        let lumped = Sparse::diagonal(space.mass.to_vec());
        // M′ = M, or ∫ ψ_i ψ_j, or their mean when it is blended.
        let inertia = match settings.scheme {
            Scheme::BlendedMass => space
                .consistent_mass()
                .map(|i, j, value| (value + lumped.get(i, j)) / 2.0),
            Scheme::ConsistentMass => space.consistent_mass(),
            _ => lumped,
        };
        let diameters = space.nodal_mean(|element| element.diameter);
        let absorption = match settings.boundary {
            Boundary::Sponge if !mesh.is_spherical() => absorption(settings, &diameters),
            _ => vec![0.0; space.size()],
        };
        let fields = Fields::new(
            variation,
            settings.region,
            mesh.bounds().centre(),
            mesh.nodes(),
        );
        Self {
            equation,
            space,
            settings: settings.clone(),
            fractions: fractions(equation),
            fields,
            operator,
            powers,
            ahead,
            inertia,
            diameters,
            absorption,
        }
    }

    /// The streamline diffusion's tensor over γγᵀ, where elements have the
    /// diameter h.
    fn upwinding<T: Real>(&self, [east, north]: [T; 2], kappa: T, h: f64) -> T {
        let squared = east * east + north * north;
        match self.settings.stabilisation {
            // s = h/‖γ‖.
            Stabilisation::Streamline if squared.value() > 0.0 => T::from(h) / squared.sqrt(),
            Stabilisation::Smooth => {
                // The optimal upwinding (h/2)(coth Pe − 1/Pe), with
                // Pe/√(9 + Pe²) for the bracket.
                // Pe = ‖γ‖h/(2D), where D = (κ² + k²)^α / k² is the
                // diffusivity at the wavenumber k = 2/h.
                let diffusion = (kappa * kappa + 4.0 / (h * h)).powi(self.equation.alpha as i32)
                    * (h * h / 4.0);
                // s = (h/2) / √(‖γ‖² + (6D/h)²), which is finite at γ = 0.
                T::from(h / 2.0) / (squared + (diffusion * (6.0 / h)).powi(2)).sqrt()
            }
            _ => T::default(),
        }
    }

    /// How many times faster than inside the region the field is renewed at a
    /// node.
    fn renewal<T: Real>(&self, local: &Local<T>, i: usize) -> T {
        if self.absorption[i] == 0.0 {
            return 1.0.into();
        }
        let [east, north] = local.gamma[i];
        // ρ = √(1 + g²‖γ‖²/κ^(4α)).
        let damping = self.equation.damping(local.kappa[i][0]);
        ((east * east + north * north) * (T::from(self.absorption[i]) / damping).powi(2) + 1.0)
            .sqrt()
    }

    /// K = κ²M + G.
    fn operator<T: Real>(&self, local: &Local<T>) -> Sparse<T> {
        // G_ij = ∫ H∇ψ_j·∇ψ_i, with H averaged over each triangle.
        let mut operator = Sparse::zeros(&self.operator);
        operator.add(
            1.0.into(),
            &self.space.stiffness(|element| element.mean(&local.tensor)),
        );
        let diagonal = local
            .kappa
            .iter()
            .zip(self.space.mass.iter())
            .map(|(&[kappa], &mass)| kappa * kappa * mass);
        operator.add(1.0.into(), &Sparse::diagonal(diagonal.collect()));
        operator
    }

    /// L = K_α + B + S + N.
    fn drift<T: Real>(&self, local: &Local<T>, operator: &Sparse<T>, renewal: &[T]) -> Sparse<T> {
        let mass = &self.space.mass;
        let one = T::from(1.0);
        let mut drift = Sparse::zeros(&self.ahead);
        // K_0 = M, K_1 = K and K_(p+1) = K_p M⁻¹K.
        let first = match self.equation.alpha as usize {
            0 => Sparse::diagonal(mass.iter().map(|&mass| mass.into()).collect()),
            _ => operator.clone(),
        };
        let further = |power, pattern| {
            Sparse::product(
                pattern,
                &power,
                &operator.map(|i, _, value| value / mass[i]),
            )
        };
        // ρ K_α: row i is scaled by the sponge's ρ_i.
        drift.add(
            one,
            &self
                .powers
                .iter()
                .skip(1)
                .fold(first, further)
                .map(|i, _, value| value * renewal[i]),
        );
        // B_ij = ∫ ψ_i γ·∇ψ_j.
        drift.add(one, &self.space.advection(&local.gamma));
        if self.settings.stabilisation != Stabilisation::None {
            // S_ij = Σ_T s_T ∫_T (γ·∇ψ_i)(γ·∇ψ_j), which is the stiffness
            // matrix of the tensor s_T γγᵀ.
            let tensor = |element: &Element| {
                let gamma @ [east, north] = element.mean_flow(&local.gamma);
                let along = self.upwinding(gamma, element.mean(&local.kappa)[0], element.diameter);
                [
                    east * east * along,
                    east * north * along,
                    north * north * along,
                ]
            };
            drift.add(one, &self.space.stiffness(tensor));
        }
        if self.settings.boundary != Boundary::Neumann {
            // N_ii = max(0, −∮ (γ·n) ψ_i).
            drift.add(one, &self.space.inflow(&local.gamma));
        }
        drift
    }

    /// τ at a node. One that a barrier isolates has white noise, which this
    /// gives the field's own variance.
    fn tau<T: Real>(&self, local: &Local<T>, i: usize) -> T {
        // An isolated node has K_ii = κ²M_ii, so its variance is
        // τ²/(2κ^(2ν+2) M_ii). With τ² κ²M_ii/(4πν) for τ², that is
        // τ²/(8πν κ^(2ν)).
        let share = || {
            self.space.mass[i] / (4.0 * std::f64::consts::PI * self.equation.smoothness().max(0.5))
        };
        if self.space.isolated[i] {
            local.tau[i][0] * local.kappa[i][0] * share().sqrt()
        } else {
            local.tau[i][0]
        }
    }

    /// τ̃ over τ at a node, which makes up for the variance that streamline
    /// diffusion removes.
    fn restoration<T: Real>(&self, local: &Local<T>, i: usize) -> T {
        let share = match self.settings.stabilisation {
            _ if self.space.isolated[i] => return 1.0.into(),
            Stabilisation::None => return 1.0.into(),
            Stabilisation::Streamline => 1.0,
            // The published factor restores the spectrum's tail. The variance
            // feels only the share α / (α + α_S) of the added diffusion, and
            // that is what the smooth form restores.
            Stabilisation::Smooth => {
                self.equation.alpha / (self.equation.smoothness() + 1.0).max(1.0)
            }
        };
        // det(H + s γγᵀ) / det H = 1 + s γᵀH⁻¹γ.
        let [xx, xy, yy] = local.tensor[i];
        let gamma @ [east, north] = local.gamma[i];
        let norm = (yy * east * east - xy * east * north * 2.0 + xx * north * north)
            / determinant([xx, xy, yy]);
        // τ̃/τ = (1 + share × s γᵀH⁻¹γ)^¼.
        (self.upwinding(gamma, local.kappa[i][0], self.diameters[i]) * norm * share + 1.0)
            .sqrt()
            .sqrt()
    }

    /// The field's chain, under a wind at the nodes if the flow follows one.
    pub fn chain<T: Real>(&self, at: &Parameters<T>, wind: &[Point]) -> Result<Chain<T>> {
        let Discretisation {
            scheme, substeps, ..
        } = self.settings;
        let nodes = 0..self.space.size();
        let local = self.fields.at(self.equation, at, wind)?;
        // This is dt/c, with dt = step / substeps.
        let dt = T::from(self.equation.step / substeps as f64) / local.c;
        let operator = self.operator(&local);
        let renewal: Vec<T> = nodes.clone().map(|i| self.renewal(&local, i)).collect();
        let drift = self.drift(&local, &operator, &renewal);
        let inertia = self.inertia.map_values(T::from);
        // J = M′ + θ (dt/c) L and R = M′ − (1 − θ)(dt/c) L.
        let side = |share: f64| {
            let mut side = Sparse::zeros(if share == 0.0 {
                &inertia.pattern
            } else {
                &self.ahead
            });
            side.add(1.0.into(), &inertia);
            side.add(dt * share, &drift);
            side
        };
        // P₁ = (τ²/2) K_(α+α_S)⁻¹ and V = (τ̃² dt/c) M K_(α_S)⁻¹ M, where
        // K_p⁻¹ = (K⁻¹M)^p M⁻¹.
        let root = dt.sqrt();
        // The chain holds each as S M (K⁻¹M)^p S, with a diagonal S.
        // For P₁, S_ii = τ/(√2 M_ii).
        let start =
            |i: usize| self.tau(&local, i) / (std::f64::consts::SQRT_2 * self.space.mass[i]);
        // For V, S_ii = τ̃ √(ρ dt/c).
        let forcing =
            |i: usize| self.tau(&local, i) * self.restoration(&local, i) * root * renewal[i].sqrt();
        let alpha_s = self.equation.alpha_s.ceil() as usize;
        let whole = Chain {
            ahead: side(scheme.theta()),
            behind: side(scheme.theta() - 1.0),
            scales: [
                nodes.clone().map(start).collect(),
                nodes.clone().map(forcing).collect(),
            ],
            operator,
            mass: self.space.mass.clone(),
            blocks: vec![Block {
                rows: nodes,
                orders: [self.equation.alpha as usize + alpha_s, alpha_s],
            }],
            substeps,
        };
        if self.fractions.len() == 1 {
            return Ok(whole);
        }
        let chains = self
            .fractions
            .iter()
            .map(|fraction| self.fraction(whole.clone(), &local, fraction));
        Ok(Chain::block_diagonal(chains.collect()))
    }

    /// One term for a real α_S, from the chain of the next whole one. It moves
    /// as that does, and its shocks have K + pκ²M in place of K.
    fn fraction<T: Real>(
        &self,
        mut chain: Chain<T>,
        local: &Local<T>,
        fraction: &Fraction,
    ) -> Chain<T> {
        let kappas = || local.kappa.iter().map(|&[kappa]| kappa);
        let diagonal = kappas()
            .zip(self.space.mass.iter())
            .map(|(kappa, &mass)| kappa * kappa * mass);
        chain
            .operator
            .add(fraction.shift.into(), &Sparse::diagonal(diagonal.collect()));
        // With K = κ²λ, K^−a is κ^(2f) Σ weight (K + pκ²)^−m.
        let excess = self.equation.alpha_s.ceil() - self.equation.alpha_s;
        for (scales, weight) in chain.scales.iter_mut().zip(fraction.weights) {
            for (scale, kappa) in scales.iter_mut().zip(kappas()) {
                *scale = *scale * kappa.powf(excess) * weight.sqrt();
            }
        }
        chain
    }
}

/// Zero in the region, and rising as a square across the margin, so that a
/// crossing takes a few e-foldings.
fn absorption(settings: &Discretisation, diameters: &[f64]) -> Vec<f64> {
    const FOLDINGS: f64 = 3.0;
    let nodes = settings.mesh.nodes();
    let rate = |((&node, clearance), &h): ((_, f64), &f64)| {
        // g = 3F x²/m³ at a distance x into a margin of width m, so that
        // ∫₀^m g dx = F, the number of e-foldings.
        let outside = settings.region.distance(node);
        let margin = (outside + clearance).max(2.0 * h);
        3.0 * FOLDINGS * (outside / margin).powi(2) / margin
    };
    nodes
        .iter()
        .zip(settings.mesh.clearances(nodes))
        .zip(diameters)
        .map(rate)
        .collect()
}
