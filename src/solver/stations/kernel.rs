//! A stationary covariance at a fixed network: one block for each lag.

use faer::prelude::*;
use rayon::prelude::*;

use super::NetworkCovariance;
use crate::data::{Series, Site, Slots};
use crate::error::Result;
use crate::latent::Sum;
use crate::latent::kernel::{Kernel, Partials};
use crate::likelihood::Weights;
use crate::linalg::{Linearised, dense};
use crate::parameter::Parameters;

pub struct KernelCovariance {
    sum: Sum,
    /// The site of each slot.
    sites: Vec<Site>,
    kernel: Kernel,
    /// For each lag, the partial derivatives of its block, column by column.
    partials: Vec<Vec<Partials>>,
}

impl KernelCovariance {
    pub fn new(sum: Sum, series: &Series, slots: &Slots) -> Self {
        let sites = slots
            .sites
            .iter()
            .map(|&site| series.sites[site as usize])
            .collect();
        Self {
            sum,
            sites,
            kernel: Kernel::default(),
            partials: Vec::new(),
        }
    }

    fn class(&self, later: usize, earlier: usize, lag: usize) -> usize {
        self.kernel
            .class(&self.sites[later], &self.sites[earlier], lag)
    }
}

impl NetworkCovariance for KernelCovariance {
    fn fill(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        out: &mut Mat<f64>,
    ) -> Result<()> {
        let sites = &self.sites;
        let m = self.sites.len();
        self.kernel = self
            .sum
            .kernel(at, out.nrows() / m)?
            .with_noise(&weights.shared);
        out.fill(0.0);
        let block = |(lag, mut out): (usize, MatMut<'_, f64>)| {
            let pairs = (0..m).flat_map(|j| (0..m).map(move |i| (i, j)));
            let entry = |(i, j): (usize, usize)| {
                let partials;
                (out[(i, j)], partials) = self.kernel.with_partials(
                    &sites[i],
                    &sites[j],
                    self.class(i, j, lag),
                    lag == 0 && i == j,
                );
                partials
            };
            pairs.map(entry).collect()
        };
        self.partials = out
            .get_mut(.., ..m)
            .par_row_chunks_mut(m)
            .enumerate()
            .map(block)
            .collect();
        // C(t, u) = C(t − u, 0), by stationarity.
        dense::sum_diagonals_downwards(out, m);
        Ok(())
    }

    fn pull_back(&mut self, weights: &mut Mat<f64>) -> Result<Vec<f64>> {
        let m = self.sites.len();
        // tr(G ∂C) = ⟨Ĝ_0, ∂C_0⟩ + 2 Σ_(h > 0) ⟨Ĝ_h, ∂C_h⟩, where C_h is the
        // block at lag h and Ĝ_h = Σ_t G(t + h, t).
        dense::sum_diagonals_upwards(weights, m);
        dense::mirror(weights.get_mut(..m, ..m));
        let mut sums = self.kernel.sums();
        for (lag, partials) in self.partials.iter().enumerate() {
            for (k, partials) in partials.iter().enumerate() {
                let i = k % m;
                let j = k / m;
                let times = if lag == 0 { 1.0 } else { 2.0 };
                sums[self.class(i, j, lag)].add(times * weights[(lag * m + i, j)], partials);
            }
        }
        Ok(self.kernel.slopes(&sums))
    }

    fn lanes(&self) -> usize {
        if self.sites.len() <= 24 { 24 } else { 8 }
    }

    fn tangent_products(&self, x: MatRef<'_, f64>) -> Result<Vec<Mat<f64>>> {
        let m = self.sites.len();
        let span = self.partials.len();
        let product = |tangent: usize| {
            let mut out = Mat::zeros(x.nrows(), x.ncols());
            for (lag, partials) in self.partials.iter().enumerate() {
                let block = Mat::from_fn(m, m, |i, j| {
                    self.kernel
                        .slope(&partials[j * m + i], self.class(i, j, lag), tangent)
                });
                // (∂C x)_t = Σ_(h ≥ 0) ∂C_h x_(t−h) + Σ_(h > 0) ∂C_hᵀ x_(t+h).
                for (later, earlier) in (lag..span).map(|step| (step * m, (step - lag) * m)) {
                    dense::add_product(
                        out.subrows_mut(later, m),
                        1.0,
                        block.as_ref(),
                        x.subrows(earlier, m),
                    );
                    if lag > 0 {
                        dense::add_product(
                            out.subrows_mut(earlier, m),
                            1.0,
                            block.transpose(),
                            x.subrows(later, m),
                        );
                    }
                }
            }
            out
        };
        Ok((0..self.kernel.tangents())
            .into_par_iter()
            .map(product)
            .collect())
    }
}
