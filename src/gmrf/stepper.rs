//! The chain with J and K factorised: one transition, its adjoint, and the covariance of a shock.

use std::sync::Arc;

use rand::Rng;
use rand_distr::{Distribution, StandardNormal};

use super::{Chain, Shock};
use crate::error::Result;
use crate::linalg::{Lu, LuPattern, Panel, Sparse, stream};

/// The symbolic factorisations of J and K, which hold for every value of the parameters.
#[derive(Debug)]
pub struct Symbolic {
    pub ahead: Arc<LuPattern>,
    pub operator: Arc<LuPattern>,
}

impl Symbolic {
    pub fn new(chain: &Chain) -> Self {
        let (ahead, operator) =
            rayon::join(|| LuPattern::new(&chain.ahead.pattern), || LuPattern::new(&chain.operator.pattern));
        Self { ahead, operator }
    }
}

/// A chain that is ready to step. Every method acts on all the lanes of a panel.
#[derive(Debug)]
pub struct Stepper {
    pub chain: Chain,
    /// The factors of J and of K.
    pub ahead: Lu,
    pub operator: Lu,
    /// Rᵀ.
    pub behind_transposed: Sparse,
}

impl Stepper {
    pub fn new(chain: Chain, symbolic: &Symbolic) -> Result<Self> {
        let (ahead, operator) = rayon::join(
            || Lu::new(&symbolic.ahead, &chain.ahead),
            || Lu::new(&symbolic.operator, &chain.operator),
        );
        Ok(Self { ahead: ahead?, operator: operator?, behind_transposed: chain.behind.transposed(), chain })
    }

    /// x ← J⁻¹ (R x + shock). `shock` is left with arbitrary contents.
    pub fn drive(&self, x: &mut Panel, shock: &mut Panel) {
        self.chain.behind.apply_add(1.0, x, shock);
        self.ahead.solve(shock);
        std::mem::swap(x, shock);
    }

    /// x ← J⁻¹ R x.
    pub fn advance(&self, x: &mut Panel, scratch: &mut Panel) {
        self.chain.behind.apply(x, scratch);
        self.ahead.solve(scratch);
        std::mem::swap(x, scratch);
    }

    /// x ← Rᵀ J⁻ᵀ x, leaving J⁻ᵀ x in `between`.
    pub fn retreat(&self, x: &mut Panel, between: &mut Panel) {
        std::mem::swap(x, between);
        self.ahead.solve_transposed(between);
        self.behind_transposed.apply(between, x);
    }

    /// x ← K⁻¹ M x.
    pub fn smooth(&self, x: &mut Panel) {
        x.scale_rows(|i| self.chain.mass[i]);
        self.operator.solve(x);
    }

    /// x ← Σ x, for the covariance Σ of a shock.
    pub fn colour(&self, shock: Shock, x: &mut Panel) {
        let (colour, mass) = (self.chain.colour(shock), &self.chain.mass);
        x.scale_rows(|i| colour.scale[i]);
        (0..colour.order).for_each(|_| self.smooth(x));
        x.scale_rows(|i| colour.scale[i] * mass[i]);
    }

    /// Does `colour(shock, b)`, and adds the gradient of tr(aᵀ Σ b) in Σ's factors.
    ///
    /// Summed over all the calls, a bᵀ must be symmetric: that halves the solves on `a`.
    pub fn colour_with_gradient(
        &self,
        shock: Shock,
        a: &Panel,
        b: &mut Panel,
        scratch: &mut Vec<Panel>,
        gradient: &mut Chain,
    ) {
        let (colour, mass) = (self.chain.colour(shock), &self.chain.mass);
        let half = colour.order.div_ceil(2);
        scratch.resize_with(half.max(scratch.len()), || a.zeros_like());
        for power in 0..half {
            let (lower, this) = scratch.split_at_mut(power);
            this[0].copy_from(lower.last().unwrap_or(a));
            this[0].scale_rows(|i| if power == 0 { colour.scale[i] * mass[i] } else { mass[i] });
            self.operator.solve(&mut this[0]);
        }
        b.scale_rows(|i| colour.scale[i]);
        for power in (0..colour.order).rev() {
            self.smooth(b);
            if power < half {
                let times = if 2 * power + 1 == colour.order { 1.0 } else { 2.0 };
                gradient.operator.add_outer(-times, &scratch[power], b);
            }
        }
        a.add_row_products(b, |i| 2.0 * mass[i], &mut gradient.shocks[shock as usize].scale);
        b.scale_rows(|i| colour.scale[i] * mass[i]);
    }

    /// Fills the first lanes of x with draws of a shock, one from each generator.
    pub fn draw(&self, shock: Shock, x: &mut Panel, generators: &mut [impl Rng]) {
        let (colour, mass) = (self.chain.colour(shock), &self.chain.mass);
        x.clear();
        for i in 0..x.rows() {
            x.row_mut(i)
                .iter_mut()
                .zip(&mut *generators)
                .for_each(|(x, generator)| *x = StandardNormal.sample(generator));
        }
        match colour.order % 2 {
            0 => x.scale_rows(|i| mass[i].sqrt().recip()),
            _ => self.operator.solve_root(x),
        }
        (0..colour.order / 2).for_each(|_| self.smooth(x));
        x.scale_rows(|i| colour.scale[i] * mass[i]);
    }

    /// log det of a shock's covariance.
    pub fn log_det(&self, shock: Shock) -> f64 {
        let (colour, mass) = (self.chain.colour(shock), &self.chain.mass);
        let order = colour.order as f64;
        let diagonal = colour
            .scale
            .iter()
            .zip(mass.iter())
            .map(|(scale, mass)| 2.0 * scale.ln() + (order + 1.0) * mass.ln());
        diagonal.sum::<f64>() - order * self.operator.log_det()
    }

    /// The steps after which a typical state has shrunk to this fraction of itself, or `limit` if
    /// it has not by then.
    pub fn memory(&self, fraction: f64, limit: usize) -> usize {
        let mut x = Panel::zeros(self.chain.size(), 8);
        self.draw(Shock::Start, &mut x, &mut [0, 1, 2, 3, 4, 5, 6, 7].map(|lane| stream(0, lane)));
        let size = |x: &Panel| x.lane_products(x).iter().sum::<f64>().sqrt();
        let (enough, mut scratch) = (fraction * size(&x), x.zeros_like());
        let forgotten = |_: &usize| {
            (0..self.chain.substeps).for_each(|_| self.advance(&mut x, &mut scratch));
            size(&x) <= enough
        };
        (1..limit).find(forgotten).unwrap_or(limit)
    }
}
