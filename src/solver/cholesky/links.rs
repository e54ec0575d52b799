//! The entries of the posterior precision that join two chains, because a row reads both.

use indexmap::IndexSet;

use super::States;
use crate::latent::chain::Readout;
use crate::likelihood::Weights;
use crate::solver::System;

#[derive(Clone, Copy)]
pub enum Entries {
    Rows,
    Targets,
}

impl Entries {
    pub fn of(self, system: &System) -> Readout<'_> {
        match self {
            Self::Rows => system.rows(),
            Self::Targets => system.targets(),
        }
    }
}

/// a_i a_j of one row or target, for unknowns i and j of different chains.
struct Product {
    entry: u32,
    link: u32,
    value: f64,
}

pub struct Links {
    /// Each (i, j).
    pairs: IndexSet<(u32, u32), foldhash::fast::RandomState>,
    /// Those of the rows, and those of the targets.
    products: [Vec<Product>; 2],
    /// The precision or, once inverted, the covariance.
    pub values: Vec<f64>,
}

impl Links {
    pub fn new(chains: &[States]) -> Self {
        let mut pairs = IndexSet::default();
        let products = [Entries::Rows, Entries::Targets].map(|entries| {
            let mut products = Vec::new();
            let couples = (0..chains.len())
                .flat_map(|k| chains[..k].iter().map(move |other| (&chains[k], other)));
            for (own, other) in couples {
                for (entry, (left, right)) in
                    (0..).zip(own.probes(entries).zip(other.probes(entries)))
                {
                    for ((i, a), (j, b)) in
                        left.flat_map(|one| right.clone().map(move |two| (one, two)))
                    {
                        let link = pairs.insert_full((i as u32, j as u32)).0 as u32;
                        products.push(Product {
                            entry,
                            link,
                            value: a * b,
                        });
                    }
                }
            }
            products
        });
        Self {
            values: vec![0.0; pairs.len()],
            pairs,
            products,
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        self.pairs.iter().map(|&(i, j)| (i as usize, j as usize))
    }

    /// Aᵀ D^(−power) A at the links.
    pub fn gram(&self, weights: &Weights, power: i32) -> Vec<f64> {
        let mut gram = vec![0.0; self.pairs.len()];
        for &Product { entry, link, value } in &self.products[Entries::Rows as usize] {
            gram[link as usize] += weights.weight(entry as usize).powi(power) * value;
        }
        gram
    }

    /// 2 Σ a_i a_j Σ_ij for each of `count` entries: what the chains' covariances add to its variance.
    pub fn covariances(&self, entries: Entries, count: usize) -> Vec<f64> {
        let mut sums = vec![0.0; count];
        for &Product { entry, link, value } in &self.products[entries as usize] {
            sums[entry as usize] += 2.0 * value * self.values[link as usize];
        }
        sums
    }
}
