//! The variance of a total under a Gaussian model, with no draws.

use faer::prelude::*;

use crate::data::Record;
use crate::error::Result;
use crate::linalg::dense;
use crate::model::Climate;
use crate::predict::Kriging;
use crate::predict::correct::Shifts;
use crate::solver::Task;
use crate::solver::totals::{self, Total, quadratic};

impl Kriging<'_> {
    /// The variance of each total of some targets. `None` if the model has no closed form for
    /// it, or draws would be quicker.
    pub(super) fn total_variances(
        &self,
        targets: &Record,
        totals: &[Total],
        shifts: Option<&Shifts>,
    ) -> Result<Option<Vec<f64>>> {
        let gls = self.model.normal.gls()?;
        if self.sample.knots.is_some()
            || self
                .unknown_levels(targets, &gls)
                .iter()
                .any(|&own| own > 0.0)
        {
            return Ok(None);
        }
        let (series, columns, ranks) = self.neighbourhood(targets)?;
        let job = self.job(&series, Task::Kriging, &self.model.solver)?;
        let Some(posterior) = totals::workspace(&job, totals)? else {
            return Ok(None);
        };
        // A correction stretches each target's error, as it does a member's.
        let stretches = match shifts {
            Some(shifts) => shifts.iter().map(|shift| shift.ratio.sqrt()).collect(),
            None => vec![1.0; ranks.len()],
        };
        let scales = self.sample.scales(targets);
        let weighted = |factor: &dyn Fn(usize) -> f64| -> Vec<Total> {
            let scaled = |total: &Total| {
                total
                    .iter()
                    .map(|&(k, weight)| (k, weight * factor(k)))
                    .collect()
            };
            totals.iter().map(scaled).collect()
        };
        let standard = weighted(&|k| stretches[k] * scales[k]);
        let ranked = |total: &Total| {
            total
                .iter()
                .map(|&(k, weight)| (ranks[k], weight))
                .collect()
        };
        let mut variances = posterior.variances_of(&Vec::from_iter(standard.iter().map(ranked)))?;

        // The mean's coefficients add g Cov gᵀ, for the total g of the kriged rows of X less the targets' own.
        // A large grid's are as good as known.
        let mut parts = Vec::new();
        if !self.model.solver.is_by_frames() {
            let kriged = dense::rows(posterior.means(columns.as_ref())?.as_ref(), &ranks);
            let missed = kriged - self.design(targets)?.0;
            let sum = |total: usize, column: usize| {
                standard[total]
                    .iter()
                    .map(|&(k, weight)| weight * missed[(k, column)])
                    .sum()
            };
            parts.push(
                gls.apply(Mat::from_fn(totals.len(), missed.ncols(), sum).as_ref())
                    .1,
            );
        }
        if let Some(climate) = &self.sample.climate {
            parts.push(of_maps(climate, targets, &weighted(&|k| stretches[k]))?);
        }
        for part in parts {
            variances
                .iter_mut()
                .zip(part)
                .for_each(|(sum, own)| *sum += own);
        }
        Ok(Some(variances))
    }
}

/// What each total has from the kriging errors of a climate's maps, at places with no station.
fn of_maps(climate: &Climate, targets: &Record, totals: &[Total]) -> Result<Vec<f64>> {
    let stations = climate.numbers(targets);
    let points = targets.points();
    let at_new_places = |total: &Total| {
        let by_place = total
            .iter()
            .map(|&(k, weight)| (targets.stamps[k].site as usize, weight));
        by_place.filter(|term| stations[term.0].is_none()).collect()
    };
    let (supports, numbers) = totals::supports(totals.iter().map(at_new_places));
    let mut variances = vec![0.0; totals.len()];
    for (harmonic, map) in climate.means.iter().filter(|own| own.1.sd > 0.0) {
        let precision = dense::invert(map.root(&climate.points)?.as_ref());
        let left = |support: &Total| {
            let with_station = |station: usize, _| {
                let terms = support.iter();
                terms
                    .map(|&(place, weight)| {
                        weight * map.covariance(climate.points[station], points[place])
                    })
                    .sum::<f64>()
            };
            let cross = Mat::from_fn(climate.points.len(), 1, with_station);
            let prior = quadratic(support, |&a, &b| map.covariance(points[a], points[b]));
            prior - dense::inner(cross.as_ref(), (&precision * &cross).as_ref())
        };
        let left = Vec::from_iter(supports.iter().map(left));
        for ((variance, total), &(support, factor)) in
            variances.iter_mut().zip(totals).zip(&numbers)
        {
            let wave = harmonic.at(targets.elapsed(&targets.stamps[total[0].0]));
            *variance += (factor * wave).powi(2) * left[support];
        }
    }
    Ok(variances)
}
