//! A model's correction, applied to the gaps in its stations' records.

use faer::Mat;

use super::correct::{Shift, Shifts};
use super::{Kriged, Kriging};
use crate::data::{Record, Stretch};
use crate::error::Result;
use crate::model::smoother::{MARGIN, SPAN};

/// The target that is a gap, with the mean and the variance of its anomaly.
pub type Gap = (usize, [f64; 2]);

impl Kriging<'_> {
    /// The targets that are missing readings of a station, where its record has something to add.
    pub(super) fn gaps(&self, targets: &Record) -> Result<Vec<Gap>> {
        let sample = self.sample;
        let is_plain = sample.record.comm.is_alone() && sample.record.variances.is_none();
        let Some(correction) = self.model.correction.as_ref().filter(|_| is_plain) else {
            return Ok(Vec::new());
        };
        let (runs, numbers) = (sample.runs(), targets.among(&correction.stations));
        let is_within = |k: &usize| {
            let stamp = &targets.stamps[*k];
            numbers[stamp.site as usize].is_some()
                && targets.offset(stamp) == 0.0
                && Stretch::holding(&runs, stamp).is_some()
                && sample.record.stamps.binary_search(stamp).is_err()
        };
        let mut wanted = Vec::from_iter((0..targets.stamps.len()).filter(is_within));
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let network = self.network(&self.model.report.parameters, &correction.stations, SPAN, 0)?;
        let Some(smoother) = correction.smoother(&network)? else {
            return Ok(Vec::new());
        };
        wanted.sort_by_key(|&k| targets.stamps[k]);
        let stretches = Stretch::around(
            &runs,
            &Vec::from_iter(wanted.iter().map(|&k| targets.stamps[k])),
            MARGIN,
        );
        let panel = self.anomalies(&correction.stations, &stretches)?;
        let cell = |k: usize| {
            let stamp = &targets.stamps[k];
            let own = Stretch::holding(&stretches, stamp)?;
            let step = panel.runs[own].start + (stamp.step - stretches[own].steps.start) as usize;
            Some((step * panel.width + numbers[stamp.site as usize]?, k))
        };
        let mut cells = Vec::from_iter(wanted.into_iter().filter_map(cell));
        cells.sort_unstable();
        let found = smoother.at(&panel, &Vec::from_iter(cells.iter().map(|own| own.0)))?;
        Ok(cells
            .iter()
            .zip(found)
            .filter_map(|(cell, law)| Some((cell.1, law?)))
            .collect())
    }

    /// Makes some shifts take the `plain` kriging of each gap to its own law.
    pub(super) fn fill(
        &self,
        shifts: &mut Shifts,
        gaps: &[Gap],
        targets: &Record,
        plain: &Kriged,
    ) -> Result<()> {
        let count = targets.stamps.len();
        let trend = self.finish(targets, Mat::zeros(count, 1), vec![0.0; count])?;
        let scales = self.sample.scales(targets);
        for &(k, [mean, variance]) in gaps {
            shifts[k] = Shift::from([
                trend.means[k] + scales[k] * mean - plain.means[k],
                variance * scales[k].powi(2) / (plain.variances[k] + plain.noise[k]),
            ]);
        }
        Ok(())
    }
}
