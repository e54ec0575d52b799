//! The likelihood of a model with its trend and its static components, from a
//! solver's for the rest.

use std::sync::Arc;

use faer::prelude::*;

use super::{Gls, Knots, LatentModel, Normal};
use crate::data::Series;
use crate::error::Result;
use crate::linalg::{Linearised, dense};
use crate::parameter::Parameters;
use crate::solver::plan::{self, Planned};
use crate::solver::{Accuracy, Marginal, SolverOptions, Task};

#[derive(Clone, Copy)]
pub struct Regression<'a> {
    pub model: &'a LatentModel,
    pub series: &'a Arc<Series>,
    pub knots: Option<&'a Knots>,
    /// X = [F Z y].
    pub columns: MatRef<'a, f64>,
}

/// The normal equations at some parameters, with what their derivatives need.
pub struct Evaluation {
    pub normal: Normal,
    pub gls: Gls,
    /// ∂K along each tangent.
    prior_tangents: Vec<Mat<f64>>,
}

impl Regression<'_> {
    pub fn plan(&self, at: &Parameters, task: Task, options: &SolverOptions) -> Result<Planned> {
        plan::marginal(&self.model.job(self.series, at, task, options)?)
    }

    /// The normal equations and K's tangents, with more effort until the solver
    /// meets this accuracy.
    pub fn normal(
        &self,
        marginal: &mut dyn Marginal,
        at: &Linearised<Parameters>,
        accuracy: Accuracy,
    ) -> Result<(Normal, Vec<Mat<f64>>)> {
        let weights = self.model.weights(at, self.series)?;
        let (log_det, products) = loop {
            let found = marginal.products(at, &weights, self.columns)?;
            if !marginal.refine(accuracy) {
                break found;
            }
        };
        let products = self.series.comm.total(products);
        let prior = match self.knots {
            Some(knots) => knots.prior(&self.model.static_terms, at)?,
            None => Linearised::constant(Mat::new()),
        };
        Ok((
            Normal::new(&products, &prior.value, log_det, self.series.count())?,
            prior.tangents,
        ))
    }

    pub fn evaluate(
        &self,
        marginal: &mut dyn Marginal,
        at: &Linearised<Parameters>,
        accuracy: Accuracy,
    ) -> Result<Evaluation> {
        let (normal, prior_tangents) = self.normal(marginal, at, accuracy)?;
        Ok(Evaluation {
            gls: normal.gls()?,
            normal,
            prior_tangents,
        })
    }

    /// r = y − F b − Z E[s], for a response that is divided by `unit`.
    fn residual(&self, gls: &Gls, unit: f64) -> Mat<f64> {
        Scale(unit.recip()) * dense::product(self.columns, gls.contrast.as_ref())
    }

    /// The gradient at the solver's last evaluation, for a response that is
    /// divided by `unit`.
    pub fn gradient(
        &self,
        marginal: &mut dyn Marginal,
        last: &Evaluation,
        unit: f64,
    ) -> Result<Vec<f64>> {
        let Evaluation {
            normal,
            gls,
            prior_tangents,
        } = last;
        // By Fisher's identity, the rest see a residual with the second moment
        // r rᵀ + Z S Zᵀ.
        let mut contrasts = Mat::zeros(self.columns.ncols(), 1 + gls.knots.len());
        contrasts
            .subcols_mut(0, 1)
            .copy_from(Scale(unit.recip()) * &gls.contrast);
        contrasts
            .get_mut(gls.knots.clone(), 1..)
            .copy_from(&gls.knot_root);
        let mut gradient = marginal.gradient_of(self.columns, contrasts.as_ref())?;
        // ∂ℓ = ½ tr((a aᵀ − P) ∂K), where a = ZᵀC⁻¹r.
        let a = Scale(unit.recip()) * normal.products().get(gls.knots.clone(), ..) * &gls.contrast;
        let excess = &a * a.transpose() - last.knot_precision();
        for (slope, tangent) in gradient.iter_mut().zip(prior_tangents) {
            *slope += 0.5 * dense::inner(excess.as_ref(), tangent.as_ref());
        }
        Ok(gradient)
    }

    /// An estimate of minus the Hessian there. It leaves out the terms that
    /// join static components to the rest.
    pub fn information(
        &self,
        marginal: &dyn Marginal,
        last: &Evaluation,
        unit: f64,
    ) -> Result<Mat<f64>> {
        let mut information = marginal.information(self.residual(&last.gls, unit).as_ref())?;
        // Fisher's information in K is ½ tr(P ∂K P ∂K′).
        let precision = last.knot_precision();
        let moved = last
            .prior_tangents
            .iter()
            .enumerate()
            .filter(|(_, tangent)| tangent.norm_max() > 0.0);
        let products: Vec<_> = moved
            .map(|(k, tangent)| (k, dense::product(precision.as_ref(), tangent.as_ref())))
            .collect();
        for (k, a) in &products {
            for (l, b) in &products {
                information[(*k, *l)] +=
                    0.5 * dense::inner(a.as_ref(), b.transpose().to_owned().as_ref());
            }
        }
        Ok(information)
    }
}

impl Evaluation {
    /// P = Zᵀ(C + Z K Zᵀ)⁻¹Z = G − G S G, on the knots.
    fn knot_precision(&self) -> Mat<f64> {
        let products = self
            .normal
            .products()
            .get(self.gls.knots.clone(), self.gls.knots.clone());
        let half = dense::product(products, self.gls.knot_root.as_ref());
        products - dense::product(half.as_ref(), half.transpose())
    }
}
