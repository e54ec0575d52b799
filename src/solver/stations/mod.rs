//! The `sequential` engine in the stations' space, for a fixed network on any
//! mesh.
//!
//! A [`NetworkCovariance`] gives the dense covariance of all m stations over a
//! window of H steps. Its Cholesky factor handles the first H steps of a run,
//! and the last block row of the inverse factor is the filter that handles
//! every later step. H grows until that filter has converged, or covers the
//! runs.
//!
//! A cell of the stations × steps table counts as missing if it has no reading,
//! or one with an extra error variance. Those cells are integrated out exactly,
//! through their own block-tridiagonal precision.

mod apart;
mod chain;
mod conditional;
mod cost;
mod filter;
mod kernel;
mod layout;
mod missing;
mod rolling;

use std::sync::Arc;

use faer::prelude::*;
use rand::RngExt;
use rayon::prelude::*;

pub use apart::{Apart, ChainCross, KernelCross};
pub use chain::ChainCovariance;
pub use conditional::{
    Conditional, ConditionalSolver, WindowKriging, conditional_flops, usual_lags,
};
pub use cost::{ApartSolver, StationsSolver};
use filter::Whitening;
pub use kernel::KernelCovariance;
use layout::Layout;
use missing::Missing;

use super::{
    Accuracy, Diagnostics, Filter, Forecasts, Marginal, Posterior, Workspace, average_information,
};
use crate::data::{Series, Slots};
use crate::error::Result;
use crate::likelihood::Weights;
use crate::linalg::{Linearised, dense, stream};
use crate::parameter::Parameters;

/// A window of this many cells factorises in a small part of a second.
const CHEAP_WINDOW: f64 = 2500.0;

/// The covariance of a fixed network over a window, with cells numbered
/// `step * m + slot`.
pub trait NetworkCovariance: Send + Sync {
    /// Fills the lower triangle of `out`, whose size sets the window. The error
    /// variance that rows share is included.
    fn fill(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        out: &mut Mat<f64>,
    ) -> Result<()>;

    /// tr(G ∂C) along each tangent, from the lower triangle of G, which is
    /// overwritten.
    fn pull_back(&mut self, weights: &mut Mat<f64>) -> Result<Vec<f64>>;

    /// The columns that [`Self::tangent_products`] can afford.
    fn lanes(&self) -> usize {
        8
    }

    /// (∂C) x along each tangent.
    fn tangent_products(&self, x: MatRef<'_, f64>) -> Result<Vec<Mat<f64>>>;

    /// A bound on the variance of the innovations `filterᵀ y` that anything
    /// before the window explains.
    fn leak(&self, _filter: MatRef<'_, f64>) -> f64 {
        0.0
    }
}

pub struct Window {
    covariance: Box<dyn NetworkCovariance>,
    series: Arc<Series>,
    slots: Slots,
    layout: Layout,
    /// The longest window that memory allows.
    limit: usize,
    filter: Whitening,
    missing: Missing,
    /// The error variance that is in each slot's covariance.
    noise: Vec<f64>,
    /// Room for the weights of the gradient.
    weights: Mat<f64>,
    shortfall: Option<String>,
}

/// The window to start with: all of a short record, else about `wanted` steps.
pub fn first_span(run: usize, stations: usize, wanted: usize) -> usize {
    if 2 * run <= 3 * wanted || run * stations <= 400 {
        run
    } else {
        wanted
    }
}

impl Window {
    pub fn new(
        covariance: impl NetworkCovariance + 'static,
        series: Arc<Series>,
        slots: Slots,
        span: usize,
        limit: usize,
    ) -> Self {
        Self {
            covariance: Box::new(covariance),
            layout: Layout::new(
                &series,
                &slots,
                span.min(limit),
                series.variances.as_deref().map(Arc::from),
            ),
            series,
            slots,
            limit,
            filter: Whitening::empty(),
            missing: Missing::default(),
            noise: Vec::new(),
            weights: Mat::new(),
            shortfall: None,
        }
    }

    /// H, the steps in a window.
    pub fn span(&self) -> usize {
        self.layout.span
    }

    /// Whether one window is the whole record.
    fn is_whole(&self) -> bool {
        self.layout.cells() == self.layout.window()
    }

    /// The table of each column, with the missing cells at their posterior
    /// means.
    fn complete(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        // y_l ← E[y_l | the rows], for the missing cells l.
        let mut table = self.layout.scatter(x);
        self.missing.fill(&self.layout, &self.filter, &mut table);
        table
    }

    /// Returns log det C.
    fn factorise(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<f64> {
        if self.layout.own != weights.own {
            self.layout = Layout::new(&self.series, &self.slots, self.span(), weights.own.clone());
        }
        let variable = |&site: &u32| usize::from(self.series.sites[site as usize].variable);
        self.noise = self
            .slots
            .sites
            .iter()
            .map(|site| weights.shared.value[variable(site)])
            .collect();
        dense::reshape(
            &mut self.filter.factor,
            self.layout.window(),
            self.layout.window(),
        );
        self.covariance.fill(at, weights, &mut self.filter.factor)?;
        // log det C = −log det Ω + log det B + Σ log d_i, where B is the
        // missing cells' posterior precision and d_i > 0 are the rows' extra
        // error variances.
        Ok(self.filter.factorise(&self.layout)?
            + self.missing.factorise(&self.layout, &mut self.filter)?)
    }

    /// C⁻¹x, which is Ω times the completed table, at the rows.
    fn solve(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        dense::rows(
            self.filter
                .precision_product(&self.layout, &self.complete(x))
                .as_ref(),
            &self.layout.rows,
        )
    }
}

impl Marginal for Window {
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        Ok((self.factorise(at, weights)?, self.solve(x)))
    }

    /// Fisher's identity: the gradient of the complete table's log-density,
    /// averaged over the missing cells.
    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let table = self.complete(residuals);
        let moments = self.missing.moments(&self.layout);
        // ∂ℓ = tr(G ∂C), where C is the window's covariance.
        self.filter
            .covariance_gradient(&self.layout, &table, &moments, &mut self.weights);
        self.covariance.pull_back(&mut self.weights)
    }

    /// For a long record, the Fisher information of one step, sampled along a
    /// few innovations.
    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let lanes = self.covariance.lanes();
        let Layout {
            stations: m, rows, ..
        } = &self.layout;
        if self.is_whole() {
            return average_information(
                |x| Ok(self.solve(x)),
                residual,
                |x| {
                    let products = self
                        .covariance
                        .tangent_products(self.layout.scatter(x).as_ref())?;
                    Ok(products
                        .iter()
                        .map(|product| dense::rows(product.as_ref(), rows))
                        .collect())
                },
            );
        }
        let mut generator = stream(0, 0);
        // Z has E[Z Zᵀ] = I. It is I itself if the stations are few.
        let sign = |_, _| (if generator.random() { 1.0 } else { -1.0 }) / (lanes as f64).sqrt();
        let mixture = if *m <= lanes {
            Mat::identity(*m, *m)
        } else {
            Mat::from_fn(*m, lanes, sign)
        };
        let probes = dense::product(self.filter.row.as_ref(), mixture.as_ref());
        step_information(
            &*self.covariance,
            &self.filter.factor,
            probes.as_ref(),
            &self.layout,
            &self.series,
        )
    }
}

/// The Fisher information of a record, from that of one complete step given the
/// rest of its window.
///
/// The window's covariance is C = L Lᵀ, and Ψ is the last block row of L⁻¹.
/// `probes` is Ψᵀ Z, for any Z with E[Z Zᵀ] = I.
fn step_information(
    covariance: &dyn NetworkCovariance,
    factor: &Mat<f64>,
    probes: MatRef<'_, f64>,
    layout: &Layout,
    series: &Series,
) -> Result<Mat<f64>> {
    let m = layout.stations;
    // W_k = L⁻¹ (∂C/∂θ_k) Ψᵀ Z.
    let mut products = covariance.tangent_products(probes)?;
    products.par_iter_mut().for_each(|product| {
        dense::solve_lower(factor.as_ref(), product.as_mut());
        // The past's rows give the information in the conditional mean. The
        // last step's give that in the covariance, with a factor ½.
        let mut last = product.as_mut().subrows_mut(layout.window() - m, m);
        last *= Scale(0.5_f64.sqrt());
    });
    // The first step of each run has no past, and says nothing about the
    // dynamics.
    let later = (1.0 - layout.runs.len() as f64 / series.steps() as f64).max(0.5);
    let steps = later * layout.rows.len() as f64 / m as f64;
    // I_kl = steps × tr(W_kᵀ W_l).
    let cells = probes.nrows() * probes.ncols();
    let mut flat = Vec::with_capacity(cells * products.len());
    for product in &products {
        (0..product.ncols()).for_each(|j| flat.extend_from_slice(product.col_as_slice(j)));
    }
    let flat = MatRef::from_column_major_slice(&flat, cells, products.len());
    let mut information = Mat::zeros(products.len(), products.len());
    dense::add_lower_product(information.as_mut(), steps, flat.transpose(), flat);
    dense::mirror(information.as_mut());
    Ok(information)
}

impl Posterior for Window {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.factorise(&Linearised::constant(at.clone()), weights)
            .map(drop)
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(dense::rows(self.complete(x).as_ref(), &self.layout.targets))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        let Layout {
            targets, stations, ..
        } = &self.layout;
        // A cell is the sum plus noise, so Var(sum) = (B⁻¹)_ii − σ₀².
        let noisy = self.missing.variances(&self.layout, targets);
        Ok(noisy
            .iter()
            .zip(targets)
            .map(|(noisy, cell)| noisy - self.noise[cell % stations])
            .collect())
    }
}

impl Workspace for Window {
    fn refine(&mut self, accuracy: Accuracy) -> bool {
        let span = self.span();
        let run = self.series.longest_run();
        let m = self.layout.stations;
        self.shortfall = None;
        if span >= run || accuracy == Accuracy::Rough {
            return false;
        }
        // A filter that is off by δ moves a prediction by δ standard
        // deviations, and the log-likelihood of T steps by about δ√T. The cost
        // is cubic in the window, so a long one settles for a larger δ. In a
        // search, only the part of that error which mimics a parameter counts,
        // and a large network dilutes it.
        let tolerance = |span: f64| match accuracy {
            Accuracy::Full if span * m as f64 <= CHEAP_WINDOW => 1e-8,
            Accuracy::Full => 1e-5,
            _ => 0.2 * (m as f64 / self.series.steps() as f64).sqrt() * (m as f64 / 50.0).max(1.0),
        };
        // δ falls geometrically, so two shorter filters give its rate and its
        // value here.
        let quarter = (span / 4).max(1);
        let late = span - (span / 4).max(1);
        let [early, late] =
            [late - quarter, late].map(|shorter| self.filter.error(&self.layout, shorter.max(1)));
        // δ(h) ∝ exp(−rate h), for a filter of h steps.
        let rate = (early / late).ln().max(1e-9) / quarter as f64;
        let error = (late * (-rate * quarter as f64).exp())
            .max(self.covariance.leak(self.filter.row.as_ref()));
        if error <= tolerance(span as f64) || late < 1e-9 && error < 1e-6 {
            return false;
        }
        if span >= self.limit {
            self.shortfall = Some(format!(
                "the filter was cut at {span} steps to save time and memory, \
                 which leaves an error of about {error:.0e} standard \
                 deviations: solver.engine=cholesky has none, if the problem \
                 is small enough for it"
            ));
            return false;
        }
        // δ = tolerance at h = H + log(δ(H) / tolerance) / rate. The factors
        // 1.05 and 1.2 are margins.
        let needed = |tolerance: f64| 1.05 * span as f64 + 1.2 * (error / tolerance).ln() / rate;
        let longer = needed(tolerance(needed(tolerance(span as f64))))
            .clamp(1.3 * span as f64, 4.0 * span as f64);
        self.layout = Layout::new(
            &self.series,
            &self.slots,
            first_span(run, m, longer.ceil() as usize).min(self.limit),
            self.layout.own.clone(),
        );
        true
    }

    fn diagnostics(&self) -> Diagnostics {
        Diagnostics {
            shortfall: self.shortfall.clone(),
            rough_information: !self.is_whole(),
            ..Diagnostics::default()
        }
    }
}

impl Filter for Window {
    fn forecasts(
        &self,
        x: MatRef<'_, f64>,
        is_origin: &dyn Fn(usize) -> bool,
        horizons: &[usize],
    ) -> Result<Vec<Forecasts>> {
        rolling::forecasts(self, x, is_origin, horizons)
    }
}
