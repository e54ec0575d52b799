//! A prediction split into the trend and the components. Their means add up to
//! the whole.

use std::sync::Arc;

use faer::prelude::*;

use super::Kriging;
use crate::data::Record;
use crate::error::Result;

/// One term of a prediction, on the transformed scale.
pub struct Contribution {
    pub name: String,
    pub means: Vec<f64>,
    pub variances: Vec<f64>,
}

impl Kriging<'_> {
    pub fn contributions(&self, targets: &Record) -> Result<Vec<Contribution>> {
        let gls = self.model.normal.gls()?;
        let contribution = |name: &str, columns: Mat<f64>, own: Vec<f64>| {
            let (means, from_coefficients) = gls.apply(columns.as_ref());
            let variances = own
                .iter()
                .zip(from_coefficients)
                .map(|(own, more)| own.max(0.0) + more)
                .collect();
            Contribution {
                name: name.into(),
                means,
                variances,
            }
        };
        // The trend and the static components are the target's own rows of F
        // and of Z.
        let (design, remainders) = self.design(targets)?;
        let part = |is_static: bool| {
            Mat::from_fn(design.nrows(), design.ncols(), |i, k| {
                if gls.knots.contains(&k) == is_static {
                    -design[(i, k)]
                } else {
                    0.0
                }
            })
        };
        let mut all = vec![contribution(
            "trend",
            part(false),
            self.unknown_levels(targets, &gls),
        )];
        // Each other term is kriged at targets that read it alone.
        let (series, columns, ranks) = self.neighbourhood(targets)?;
        for (term, number) in self.latent.dynamic.terms.iter().zip(0..) {
            self.model.monitor.say(&format!("kriging {}", term.name))?;
            let (means, variances, _) =
                self.simple(&Arc::new(series.targeting(number)), &columns, &ranks)?;
            all.push(contribution(&term.name, means, variances));
        }
        if !gls.knots.is_empty() {
            all.push(contribution("static", part(true), remainders));
        }
        Ok(all)
    }
}
