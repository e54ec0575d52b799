//! What a model keeps of a predictor, so that its file stays small.

use super::runs::Site;
use super::{Locator, Predictor};
use crate::data::Record;

/// The values that are kept for maps, beyond those that the readings' own places need.
const MOST_KEPT: usize = 300_000;

impl Site {
    fn count(&self) -> usize {
        self.runs.iter().map(|run| run.times.len()).sum()
    }

    /// Drops what comes before the two times that lead up to `first`.
    fn start_at(&mut self, first: f64) {
        let newest = self.runs.len().saturating_sub(1);
        for (k, run) in self.runs.iter_mut().enumerate() {
            let (before, all) = (run.count_until(first), run.times.len());
            let is_spent = k < newest && run.times[all - 1] < first - 1.0;
            run.keep(if is_spent {
                0..0
            } else {
                before.saturating_sub(2)..all
            });
        }
        self.runs.retain(|run| !run.times.is_empty());
    }

    /// Cuts each run short where a longer one that is known by `latest` takes over.
    fn hand_over(&mut self, latest: f64) {
        for k in 1..self.runs.len() {
            let [run, next] = self
                .runs
                .get_disjoint_mut([k - 1, k])
                .expect("they are two");
            if next.is_issued_by(latest) && next.times.last() >= run.times.last() {
                let from = next.times[0].max(next.issued.unwrap_or(f64::MIN));
                run.keep(0..run.count_until(from + 1.0) + 1);
            }
        }
    }
}

impl Predictor {
    /// Whether each site serves a place of the record.
    pub(super) fn serves(&self, record: &Record) -> Vec<bool> {
        let locator = Locator::new(self);
        let mut serves = vec![false; self.sites.len()];
        for (place, point) in record.places.iter().zip(record.points()) {
            let stencil = locator.stencil(place.name.as_deref(), point);
            stencil.sites.iter().for_each(|own| serves[own.0] = true);
        }
        serves
    }

    /// Keeps what the record's places need from the step `first` on. Other sites go back from the
    /// step `latest` as far as there is room, and are thinned if there is none.
    pub fn trim(&mut self, record: &Record, first: i64, latest: i64) {
        let serves = self.serves(record);
        for site in &mut self.sites {
            site.hand_over(latest as f64);
            site.start_at(first as f64);
        }
        let others = |sites: &[Site]| {
            let each = sites.iter().zip(&serves).filter(|own| !own.1);
            each.map(|own| own.0.count()).sum::<usize>()
        };
        let mut back = latest - first;
        while back > 0 && others(&self.sites) > MOST_KEPT {
            back /= 2;
            let each = self.sites.iter_mut().zip(&serves).filter(|own| !own.1);
            each.for_each(|own| own.0.start_at((latest - back) as f64));
        }
        let share = MOST_KEPT as f64 / others(&self.sites) as f64;
        let mut is_kept = thinned(serves, share).into_iter();
        self.sites
            .retain(|site| is_kept.next() == Some(true) && !site.runs.is_empty());
    }
}

/// Some marks, with an even share of the others set too.
pub(super) fn thinned(mut marks: Vec<bool>, share: f64) -> Vec<bool> {
    for (k, mark) in marks.iter_mut().enumerate() {
        *mark |= (k as f64 * 0.618_033_988_749_895).fract() < share;
    }
    marks
}
