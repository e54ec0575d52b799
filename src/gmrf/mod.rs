//! A linear Gaussian chain on a mesh: x₁ ~ N(0, P₁) and J x_(k+1) − R x_k ~ N(0, V).
//!
//! The chain is held in factored form. Its covariance is applied by sparse solves (`stepper`,
//! `sweeps`), and its block-tridiagonal precision is formed only on request (`precision`).

mod precision;
mod stepper;
mod sweeps;
mod timeline;

use std::sync::Arc;

pub use precision::{Blocks, Precision};
pub use stepper::{Stepper, Symbolic};
pub use sweeps::Sweeps;
pub use timeline::{Readout, State, Timeline};

use crate::linalg::{Real, Sparse};

/// The matrices of the chain. A tangent or a gradient has the same type and the same patterns.
#[derive(Clone, Debug)]
pub struct Chain<T = f64> {
    /// J.
    pub ahead: Sparse<T>,
    /// R.
    pub behind: Sparse<T>,
    /// K, symmetric and positive definite.
    pub operator: Sparse<T>,
    /// M, diagonal. It does not depend on the parameters.
    pub mass: Arc<[f64]>,
    /// P₁ = Q₁⁻¹ and V = W⁻¹, indexed by [`Shock`].
    pub shocks: [Colour<T>; 2],
    /// Transitions from one observation time to the next.
    pub substeps: usize,
    /// σ₀², the variance of the white noise on each observation.
    pub nugget: T,
}

/// What enters a state: the draw that starts a run, or the noise of a transition.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shock {
    Start,
    Noise,
}

/// The covariance S M (K⁻¹M)^order S, with S diagonal.
#[derive(Clone, Debug)]
pub struct Colour<T = f64> {
    pub scale: Vec<T>,
    pub order: usize,
}

impl Chain {
    pub fn size(&self) -> usize {
        self.mass.len()
    }

    pub fn colour(&self, shock: Shock) -> &Colour {
        &self.shocks[shock as usize]
    }

    fn parts_mut(&mut self) -> [&mut [f64]; 6] {
        let Self { ahead, behind, operator, shocks: [start, noise], nugget, .. } = self;
        let nugget = std::slice::from_mut(nugget);
        [
            &mut ahead.values,
            &mut behind.values,
            &mut operator.values,
            &mut start.scale,
            &mut noise.scale,
            nugget,
        ]
    }

    /// An empty gradient.
    pub fn zeros_like(&self) -> Self {
        let mut zeros = self.clone();
        zeros.parts_mut().into_iter().for_each(|part| part.fill(0.0));
        zeros
    }

    /// The sum of two gradients.
    pub fn plus(mut self, other: Self) -> Self {
        self.add(1.0, &other);
        self
    }

    pub fn add(&mut self, weight: f64, other: &Self) {
        for (to, from) in self.parts_mut().into_iter().zip(other.parts()) {
            to.iter_mut().zip(from).for_each(|(to, from)| *to += weight * from);
        }
    }
}

impl<T: Real> Chain<T> {
    /// Every number that depends on the parameters.
    pub fn parts(&self) -> [&[T]; 6] {
        let Self { ahead, behind, operator, shocks: [start, noise], nugget, .. } = self;
        [
            &ahead.values,
            &behind.values,
            &operator.values,
            &start.scale,
            &noise.scale,
            std::slice::from_ref(nugget),
        ]
    }

    /// One part of each number.
    pub fn map(&self, part: fn(T) -> f64) -> Chain {
        let [ahead, behind, operator] =
            [&self.ahead, &self.behind, &self.operator].map(|matrix| matrix.map_values(part));
        let colour = |colour: &Colour<T>| Colour {
            scale: colour.scale.iter().copied().map(part).collect(),
            order: colour.order,
        };
        let (shocks, mass) = (self.shocks.each_ref().map(colour), self.mass.clone());
        Chain { ahead, behind, operator, mass, shocks, substeps: self.substeps, nugget: part(self.nugget) }
    }
}
