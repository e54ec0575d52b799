//! What a model keeps of a predictor, so that its file stays small.

use super::locate::AROUND;
use super::runs::Site;
use super::{Locator, Predictor, Support};
use crate::data::Record;
use crate::linalg::nearest::Tree;
use crate::mesh::Point;

/// The values that are kept for maps, beyond those that the readings' own places need.
const MOST_KEPT: usize = 300_000;
/// The whole support of a reading is kept for this many steps, which is more than a forecast looks back.
const SUPPORTED_STEPS: i64 = 500;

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
    /// Whether each site serves a place of the record, under any of some supports.
    fn serves(&self, record: &Record, supports: &[Support]) -> Vec<bool> {
        let mut locator = Locator::new(self, Support::default());
        let mut serves = vec![false; self.sites.len()];
        for &support in supports {
            locator.support = support;
            for (place, point) in record.places.iter().zip(record.points()) {
                let stencil = locator.stencil(place.name.as_deref(), point);
                let earlier = stencil.earlier.iter().flat_map(|own| &own.1);
                stencil
                    .sites
                    .iter()
                    .chain(earlier)
                    .for_each(|own| serves[own.0] = true);
            }
        }
        serves
    }

    /// Keeps the nearest sites to the record's places from the step `first` on. Others go back from the
    /// step `latest` as far as there is room, and are thinned if there is none.
    pub fn trim(&mut self, record: &Record, supports: &[Support], first: i64, latest: i64) {
        let is_nearest = self.serves(record, &[Support::default()]);
        let mut serves = self.serves(record, supports);
        serves
            .iter_mut()
            .zip(&is_nearest)
            .for_each(|(own, nearest)| *own |= nearest);
        for site in &mut self.sites {
            site.hand_over(latest as f64);
            site.start_at(first as f64);
        }
        let count = |sites: &[Site], is_left_out: &[bool]| {
            let each = sites.iter().zip(is_left_out).filter(|own| !own.1);
            each.map(|own| own.0.count()).sum::<usize>()
        };
        let mut back = latest - first;
        while back > 0
            && count(
                &self.sites,
                if back > SUPPORTED_STEPS {
                    &is_nearest
                } else {
                    &serves
                },
            ) > MOST_KEPT
        {
            back /= 2;
            for (k, site) in self
                .sites
                .iter_mut()
                .enumerate()
                .filter(|own| !is_nearest[own.0])
            {
                site.start_at(
                    (latest
                        - if serves[k] {
                            back.max(SUPPORTED_STEPS)
                        } else {
                            back
                        }) as f64,
                );
            }
        }
        let share = MOST_KEPT as f64 / count(&self.sites, &serves) as f64;
        let mut is_kept = thinned(serves, share).into_iter();
        self.sites
            .retain(|site| is_kept.next() == Some(true) && !site.runs.is_empty());
    }
}

/// Which of some points to read: those around the record's places, and an even share of the others.
pub(super) fn to_read(points: &[Point], record: &Record, share: f64) -> Vec<bool> {
    let mut marks = vec![share >= 1.0; points.len()];
    if share < 1.0 {
        let tree = Tree::new(
            points
                .iter()
                .zip(0..)
                .filter(|own| own.0.iter().all(|x| x.is_finite()))
                .map(|(&point, k)| (point, 0, k)),
        );
        let near = record
            .points()
            .into_iter()
            .flat_map(|point| tree.nearest(point, AROUND + 1, 1));
        near.for_each(|k| marks[k as usize] = true);
    }
    thinned(marks, share)
}

/// Some marks, with an even share of the others set too.
fn thinned(mut marks: Vec<bool>, share: f64) -> Vec<bool> {
    for (k, mark) in marks.iter_mut().enumerate() {
        *mark |= (k as f64 * 0.618_033_988_749_895).fract() < share;
    }
    marks
}
