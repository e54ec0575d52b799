//! A linear Gaussian chain on a mesh: x₁ ~ N(0, P₁) and J x_(k+1) − R x_k ~ N(0, V).
//!
//! The chain is held in factored form. Its covariance is applied by sparse solves (`stepper`,
//! `sweeps`), and its block-tridiagonal precision is formed only on request (`precision`).

mod precision;
mod stepper;
mod sweeps;

use std::sync::Arc;

pub use precision::{Blocks, Precision};
pub use stepper::{Stepper, Symbolic};
pub use sweeps::{Readout, Timeline};

use crate::linalg::{Sparse, dot};

/// The matrices of the chain. A tangent or a gradient has the same type and the same patterns.
#[derive(Clone, Debug)]
pub struct Chain {
    /// J.
    pub ahead: Sparse,
    /// R.
    pub behind: Sparse,
    /// K, symmetric and positive definite.
    pub operator: Sparse,
    /// M, diagonal. It does not depend on the parameters.
    pub mass: Arc<[f64]>,
    /// P₁ = Q₁⁻¹ and V = W⁻¹, indexed by [`Shock`].
    pub shocks: [Colour; 2],
    /// Transitions from one observation time to the next.
    pub substeps: usize,
    /// σ₀², the variance of the white noise on each observation.
    pub nugget: f64,
}

/// What enters a state: the draw that starts a run, or the noise of a transition.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shock {
    Start,
    Noise,
}

/// The covariance S M (K⁻¹M)^order S, with S diagonal.
#[derive(Clone, Debug)]
pub struct Colour {
    pub scale: Vec<f64>,
    pub order: usize,
}

impl Chain {
    pub fn size(&self) -> usize {
        self.mass.len()
    }

    pub fn colour(&self, shock: Shock) -> &Colour {
        &self.shocks[shock as usize]
    }

    fn parts(&self) -> [&[f64]; 6] {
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
        for (to, from) in self.parts_mut().into_iter().zip(other.parts()) {
            to.iter_mut().zip(from).for_each(|(to, from)| *to += from);
        }
        self
    }

    /// The derivative along a tangent, given this gradient.
    pub fn dot(&self, tangent: &Self) -> f64 {
        self.parts().into_iter().zip(tangent.parts()).map(|(a, b)| dot(a, b)).sum()
    }
}
