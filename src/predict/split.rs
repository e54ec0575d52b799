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
        let scales = self.sample.scales(targets);
        let contribution = |name: &str, columns: Mat<f64>, own: Vec<f64>| {
            let (means, from_coefficients) = gls.apply(columns.as_ref());
            let variance = |k: usize| (own[k].max(0.0) + from_coefficients[k]) * scales[k].powi(2);
            Contribution {
                name: name.into(),
                means: means
                    .iter()
                    .zip(&scales)
                    .map(|(mean, scale)| mean * scale)
                    .collect(),
                variances: (0..means.len()).map(variance).collect(),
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
            let stage = format!("kriging {}", term.name);
            let (means, variances, _) = self.simple(
                &Arc::new(series.targeting(number)),
                &columns,
                &ranks,
                &stage,
            )?;
            all.push(contribution(&term.name, means, variances));
        }
        if !gls.knots.is_empty() {
            all.push(contribution("static", part(true), remainders));
        }
        if let Some(climate) = self
            .sample
            .climate
            .as_ref()
            .filter(|climate| !climate.means.is_empty())
        {
            // The targets' rows of X hold the stations' own means too.
            let means = climate.offsets(targets);
            all[0]
                .means
                .iter_mut()
                .zip(&means)
                .for_each(|(trend, own)| *trend -= own);
            let [variances, _] = climate.variances(targets)?;
            all.push(Contribution {
                name: "static".into(),
                means,
                variances,
            });
        }
        if let Some(guided) = self.sample.guided(targets, self.model.as_of()) {
            all.push(Contribution {
                name: "guidance".into(),
                means: guided.iter().map(|own| own.mean).collect(),
                variances: guided.iter().map(|own| own.variance).collect(),
            });
        }
        if let Some(shifts) = self.shifts_of(targets, None)? {
            all.push(Contribution {
                name: "correction".into(),
                means: shifts.iter().map(|shift| shift.mean).collect(),
                variances: vec![0.0; shifts.len()],
            });
        }
        if self
            .model
            .calibration
            .as_ref()
            .is_some_and(|own| own.floor.is_some())
            || self.frames().is_some()
        {
            let whole = self.krige(targets)?.means;
            let rest = |k: usize| whole[k] - all.iter().map(|own| own.means[k]).sum::<f64>();
            let count = targets.stamps.len();
            all.push(Contribution {
                name: "correction".into(),
                means: (0..count).map(rest).collect(),
                variances: vec![0.0; count],
            });
        }
        Ok(all)
    }
}
