//! α_S by its profile likelihood.
//!
//! On a mesh, α_S sets the size of the state, so it is no parameter of one
//! search. The model is fitted at a few values instead. Parabolas in log ν, for
//! the smoothness ν = α + α_S − 1, lead to the best of them.

use serde_json::json;

use crate::data::Record;
use crate::error::{Concern, Result, Warning, require};
use crate::formula::{FieldFamily, Formula};
use crate::infer::Dataset;
use crate::model::Model;

/// The first α_S, at which α is chosen if it is open.
const FIRST: f64 = 1.6;
/// The first step in log ν, and one that is too small to take.
const STRIDE: f64 = 0.4;
const CLOSE: f64 = 0.03;
const MOST_FITS: usize = 12;
/// The limits of ν, and those of α_S. The latter keep off whole numbers, which
/// are fitted on other terms.
const SMOOTHNESS: [f64; 2] = [0.1, 6.0];
const ORDERS: [f64; 2] = [0.01, 7.99];

pub fn is_wanted(formula: &Formula) -> bool {
    formula.fields.iter().any(|field| field.estimates_alpha_s)
}

/// A log ν, with its log-likelihood.
type Point = [f64; 2];

/// The top of the parabola through three points, and minus its second derivative.
fn vertex([a, b, c]: [Point; 3]) -> (f64, f64) {
    let [left, right] = [[a, b], [b, c]].map(|[p, q]| (q[1] - p[1]) / (q[0] - p[0]));
    let curvature = 2.0 * (left - right) / (c[0] - a[0]);
    ((a[0] + b[0]) / 2.0 + left / curvature, curvature)
}

pub fn fit(dataset: &Dataset, record: Record) -> Result<Model> {
    let formula = &dataset.formula;
    require!(
        formula
            .fields
            .iter()
            .all(|field| field.family == FieldFamily::Equation),
        "model.alpha_s=estimate is for the spde and continuum families: this one estimates its own smoothness"
    );
    require!(
        !formula.is_fixed("all"),
        "model.alpha_s=estimate leaves a parameter open: give its value, or fix fewer"
    );
    let fit_at = |alpha: Option<f64>, alpha_s: f64| {
        let mut formula = formula.clone();
        for field in formula
            .fields
            .iter_mut()
            .filter(|field| field.estimates_alpha_s)
        {
            field.estimates_alpha_s = false;
            field.alpha = field.alpha.or(alpha);
            field.alpha_s = Some(alpha_s);
        }
        formula.monitor = formula.monitor.throughout("estimating alpha_s");
        dataset.under(formula).fit_rows(record.clone())
    };
    let mut best = fit_at(None, FIRST)?;
    let alpha = best
        .report
        .model
        .get("alpha")
        .and_then(|own| own.as_f64())
        .unwrap_or(0.0);
    let [low, high] = [0, 1].map(|end| {
        (alpha + ORDERS[end] - 1.0)
            .clamp(SMOOTHNESS[0], SMOOTHNESS[1] + alpha)
            .ln()
    });
    let mut points = vec![[(alpha + FIRST - 1.0).ln(), best.report.loglik]];
    let mut curvature = None;
    let mut evaluations = best.report.evaluations;
    while points.len() < MOST_FITS {
        let top = (0..points.len()).fold(0, |top, k| {
            if points[k][1] > points[top][1] {
                k
            } else {
                top
            }
        });
        let here = points[top][0];
        let next = if top == 0 && here > low + CLOSE {
            here - STRIDE
        } else if top + 1 == points.len() && here < high - CLOSE {
            here + STRIDE
        } else if let Some(&[a, b, c]) = points.get(top.wrapping_sub(1)..top + 2) {
            let found = vertex([a, b, c]);
            curvature = Some(found.1);
            found.0
        } else {
            break;
        };
        let next = next.clamp(low, high);
        if next.is_nan() || points.iter().any(|point| (point[0] - next).abs() < CLOSE) {
            break;
        }
        // Three decimals, of which the last is odd.
        let alpha_s = (2.0 * (500.0 * (next.exp() + 1.0 - alpha)).floor() + 1.0) / 1000.0;
        let model = fit_at(Some(alpha), alpha_s)?;
        evaluations += model.report.evaluations;
        points.push([(alpha + alpha_s - 1.0).ln(), model.report.loglik]);
        points.sort_by(|a, b| a[0].total_cmp(&b[0]));
        if model.report.loglik > best.report.loglik {
            best = model;
        }
    }
    let report = &mut best.report;
    report.evaluations = evaluations;
    report.degrees_of_freedom += 1.0;
    report.set_criteria();
    let smoothness = points
        .iter()
        .find(|point| point[1] == report.loglik)
        .map_or(0.0, |point| point[0].exp());
    match curvature {
        Some(curvature) => {
            report
                .model
                .insert("alpha_s_se".into(), json!(smoothness / curvature.sqrt()));
        }
        None => report.warn([Warning {
            check: Concern::Bound,
            message: "alpha_s ran to a limit: try another model.alpha, or give model.alpha_s"
                .into(),
        }]),
    }
    report
        .notes
        .push("the standard errors of the parameters take alpha_s as known".into());
    Ok(best)
}
