//! A linear Gaussian chain on a mesh: x₁ ~ N(0, P₁) and J x_(k+1) − R x_k ~
//! N(0, V).
//!
//! The chain is held in factored form. Its covariance is applied by sparse
//! solves (`stepper`, `sweeps`), and its block-tridiagonal precision is formed
//! only on request (`precision`).

mod precision;
mod readout;
mod stepper;
mod sweeps;
mod timeline;

use std::ops::Range;
use std::sync::Arc;

pub use precision::{Blocks, Precision};
pub use readout::Readout;
pub use stepper::{Stepper, Symbolic};
pub use sweeps::Sweeps;
pub use timeline::{State, Timeline};

use crate::linalg::{Real, Sparse};

/// The matrices of the chain. A tangent or a gradient has the same type and the
/// same patterns.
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
    /// The diagonal matrices S of P₁ = Q₁⁻¹ and V = W⁻¹, indexed by [`Shock`].
    /// On each block, a shock's covariance is S M (K⁻¹M)^order S.
    pub scales: [Vec<T>; 2],
    /// One or more for each term of the sum. No matrix joins two of them.
    pub blocks: Vec<Block>,
    /// Transitions from one observation time to the next.
    pub substeps: usize,
}

#[derive(Clone, Debug)]
pub struct Block {
    pub rows: Range<usize>,
    /// The order of each [`Shock`].
    pub orders: [usize; 2],
}

impl Block {
    pub fn order(&self, shock: Shock) -> usize {
        self.orders[shock as usize]
    }
}

/// What enters a state: the draw that starts a run, or the noise of a
/// transition.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shock {
    Start,
    Noise,
}

impl<T: Real> Chain<T> {
    /// The chain of some independent states, one under another.
    pub fn block_diagonal(mut chains: Vec<Self>) -> Self {
        if chains.len() == 1 {
            return chains.remove(0);
        }
        let joined = |matrix: fn(&Self) -> &Sparse<T>| {
            Sparse::block_diagonal(&chains.iter().map(matrix).collect::<Vec<_>>())
        };
        let mut blocks = Vec::new();
        let mut first = 0;
        for chain in &chains {
            let moved = |block: &Block| Block {
                rows: first + block.rows.start..first + block.rows.end,
                ..*block
            };
            blocks.extend(chain.blocks.iter().map(moved));
            first += chain.mass.len();
        }
        Self {
            ahead: joined(|chain| &chain.ahead),
            behind: joined(|chain| &chain.behind),
            operator: joined(|chain| &chain.operator),
            mass: chains
                .iter()
                .flat_map(|chain| chain.mass.iter().copied())
                .collect(),
            scales: [0, 1].map(|shock| {
                chains
                    .iter()
                    .flat_map(|chain| chain.scales[shock].iter().copied())
                    .collect()
            }),
            blocks,
            substeps: chains[0].substeps,
        }
    }
}

impl Chain {
    pub fn size(&self) -> usize {
        self.mass.len()
    }

    pub fn scale(&self, shock: Shock) -> &[f64] {
        &self.scales[shock as usize]
    }

    /// A shock's highest order on any block.
    pub fn order(&self, shock: Shock) -> usize {
        self.blocks
            .iter()
            .map(|block| block.order(shock))
            .fold(0, usize::max)
    }

    /// A shock's order at one row.
    pub fn order_at(&self, shock: Shock, row: usize) -> usize {
        self.blocks[self.blocks.partition_point(|block| block.rows.end <= row)].order(shock)
    }

    /// The [`Self::parts`] of one term's blocks.
    pub fn parts_of(&self, rows: &Range<usize>) -> [&[f64]; 5] {
        let [ahead, behind, operator] = [&self.ahead, &self.behind, &self.operator]
            .map(|matrix| &matrix.values[matrix.pattern.spans(rows)]);
        let [start, noise] = self.scales.each_ref().map(|scale| &scale[rows.clone()]);
        [ahead, behind, operator, start, noise]
    }

    fn parts_mut(&mut self) -> [&mut [f64]; 5] {
        let Self {
            ahead,
            behind,
            operator,
            scales: [start, noise],
            ..
        } = self;
        [
            &mut ahead.values,
            &mut behind.values,
            &mut operator.values,
            start,
            noise,
        ]
    }

    /// An empty gradient.
    pub fn zeros_like(&self) -> Self {
        let mut zeros = self.clone();
        zeros
            .parts_mut()
            .into_iter()
            .for_each(|part| part.fill(0.0));
        zeros
    }

    /// The sum of two gradients.
    pub fn plus(mut self, other: Self) -> Self {
        self.add(1.0, &other);
        self
    }

    pub fn add(&mut self, weight: f64, other: &Self) {
        for (to, from) in self.parts_mut().into_iter().zip(other.parts()) {
            to.iter_mut()
                .zip(from)
                .for_each(|(to, from)| *to += weight * from);
        }
    }
}

impl<T: Real> Chain<T> {
    /// Every number that depends on the parameters.
    pub fn parts(&self) -> [&[T]; 5] {
        let Self {
            ahead,
            behind,
            operator,
            scales: [start, noise],
            ..
        } = self;
        [
            &ahead.values,
            &behind.values,
            &operator.values,
            start,
            noise,
        ]
    }

    /// One part of each number.
    pub fn map(&self, part: fn(T) -> f64) -> Chain {
        let [ahead, behind, operator] =
            [&self.ahead, &self.behind, &self.operator].map(|matrix| matrix.map_values(part));
        Chain {
            ahead,
            behind,
            operator,
            mass: self.mass.clone(),
            scales: self
                .scales
                .each_ref()
                .map(|scale| scale.iter().copied().map(part).collect()),
            blocks: self.blocks.clone(),
            substeps: self.substeps,
        }
    }
}
