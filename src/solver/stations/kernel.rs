//! A stationary covariance at a fixed network: one block for each lag.

use faer::prelude::*;
use rayon::prelude::*;

use super::NetworkCovariance;
use crate::data::{Series, Site, Slots};
use crate::error::Result;
use crate::latent::Sum;
use crate::latent::kernel::{Kernel, Numbers, Partials};
use crate::likelihood::Weights;
use crate::linalg::{Linearised, dense};
use crate::parameter::Parameters;

/// A thread takes the pairs of this many earlier sites at a time.
const LOT: usize = 16;

pub struct KernelCovariance {
    sum: Sum,
    /// The site of each slot.
    sites: Vec<Site>,
    kernel: Kernel,
    /// The steps in the window.
    span: usize,
    /// The partial derivatives of the window's first block column: by earlier
    /// site, then by cell, then by part. Those above the diagonal are not set.
    partials: Vec<Numbers>,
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
            span: 0,
            partials: Vec::new(),
        }
    }

    /// Visits the cell, the class and the partials of each entry of a column, from the diagonal down.
    #[inline(always)]
    fn column(&self, earlier: usize, mut visit: impl FnMut(usize, usize, &[Numbers])) {
        let parts = self.kernel.parts();
        let partials = &self.partials[earlier * self.span * self.sites.len() * parts..];
        each_cell(&self.sites, self.span, earlier, |cell, lag, later| {
            visit(
                cell,
                self.kernel.class(later, &self.sites[earlier], lag),
                &partials[cell * parts..][..parts],
            )
        })
    }

    /// The blocks ∂C_h along a tangent, one under another.
    fn tangent_blocks(&self, tangent: usize) -> Mat<f64> {
        let Self { kernel, sites, .. } = self;
        let m = sites.len();
        let moved: Vec<usize> = (0..kernel.parts())
            .filter(|&part| kernel.moves(tangent, part))
            .collect();
        let mut blocks = Mat::zeros(self.span * m, m);
        for (earlier, site) in sites.iter().enumerate() {
            let slopes = blocks.col_as_slice_mut(earlier);
            slopes[earlier] = kernel.noise_slope(site, tangent);
            for &part in &moved {
                // ∂C = Σ_k (∂C/∂number_k) ∂number_k.
                self.column(earlier, |cell, class, partials| {
                    let (partials, numbers) =
                        (&partials[part], kernel.tangent(tangent, class, part));
                    slopes[cell] += (0..7).fold(0.0, |sum, k| sum + partials[k] * numbers[k]);
                });
            }
        }
        dense::mirror(blocks.subrows_mut(0, m));
        blocks
    }
}

/// Visits the cells of a window from the `first` on, each with its step and its site.
#[inline(always)]
fn each_cell(
    sites: &[Site],
    span: usize,
    first: usize,
    mut visit: impl FnMut(usize, usize, &Site),
) {
    for step in 0..span {
        for k in if step == 0 { first } else { 0 }..sites.len() {
            visit(step * sites.len() + k, step, &sites[k]);
        }
    }
}

impl NetworkCovariance for KernelCovariance {
    fn fill(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        out: &mut Mat<f64>,
    ) -> Result<()> {
        let m = self.sites.len();
        self.span = out.nrows() / m;
        self.kernel = self.sum.kernel(at, self.span)?.with_noise(&weights.shared);
        let Self {
            kernel,
            sites,
            span,
            partials,
            ..
        } = self;
        let parts = kernel.parts();
        let length = out.nrows() * parts.max(1);
        partials.resize(m * length, [0.0; 7]);
        out.fill(0.0);
        out.subcols_mut(0, m)
            .par_col_iter_mut()
            .zip(partials.par_chunks_mut(length))
            .enumerate()
            .with_min_len(LOT)
            .for_each(|(earlier, (mut column, partials))| {
                let site = &sites[earlier];
                each_cell(sites, *span, earlier, |cell, lag, later| {
                    let class = kernel.class(later, site, lag);
                    let partials = &mut partials[cell * parts..][..parts];
                    column[cell] = kernel.partials_into(later, site, class, partials);
                });
                column[earlier] += kernel.noise(site);
            });
        // C(t, u) = C(t − u, 0), by stationarity.
        dense::mirror(out.get_mut(..m, ..m));
        dense::sum_diagonals_downwards(out, m);
        Ok(())
    }

    fn pull_back(&mut self, weights: &mut Mat<f64>) -> Result<Vec<f64>> {
        let m = self.sites.len();
        // tr(G ∂C) = ⟨Ĝ_0, ∂C_0⟩ + 2 Σ_(h > 0) ⟨Ĝ_h, ∂C_h⟩, where C_h is the
        // block at lag h and Ĝ_h = Σ_t G(t + h, t).
        dense::sum_diagonals_upwards(weights, m);
        let of_lot = |first: usize| {
            let mut sums = self.kernel.sums();
            for earlier in first..m.min(first + LOT) {
                let weights = weights.col_as_slice(earlier);
                self.column(earlier, |cell, class, partials| {
                    let same = f64::from(cell == earlier);
                    sums[class].add_numbers((2.0 - same) * weights[cell], partials, same);
                });
            }
            sums
        };
        let lots: Vec<_> = (0..m).into_par_iter().step_by(LOT).map(of_lot).collect();
        let sums = lots.into_iter().fold(self.kernel.sums(), Partials::sum);
        Ok(self.kernel.slopes(&sums))
    }

    fn lanes(&self) -> usize {
        if self.sites.len() <= 24 { 24 } else { 8 }
    }

    fn tangent_products(&self, x: MatRef<'_, f64>) -> Result<Vec<Mat<f64>>> {
        let m = self.sites.len();
        let product = |tangent: usize| {
            let blocks = self.tangent_blocks(tangent);
            let mut out = Mat::zeros(x.nrows(), x.ncols());
            // (∂C x)_t = Σ_(h ≥ 0) ∂C_h x_(t−h) + Σ_(h > 0) ∂C_hᵀ x_(t+h).
            for first in (0..self.span).map(|step| step * m) {
                let rest = x.nrows() - first;
                dense::add_product(
                    out.subrows_mut(first, rest),
                    1.0,
                    blocks.subrows(0, rest),
                    x.subrows(first, m),
                );
                dense::add_product(
                    out.subrows_mut(first, m),
                    1.0,
                    blocks.subrows(m, rest - m).transpose(),
                    x.subrows(first + m, rest - m),
                );
            }
            out
        };
        Ok((0..self.kernel.tangents())
            .into_par_iter()
            .map(product)
            .collect())
    }
}
