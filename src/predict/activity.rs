//! How fast a grid's frames changed before a forecast, which its variance follows.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::extrapolation::Frames;
use crate::data::grid::{Image, Lattice, TRACKED_FRAMES};
use crate::data::{Record, Stamp};
use crate::model::{Change, Outlook, Sample};

/// The standard deviation, in cells, of the window around a target that is one
/// step ahead. It grows as a diffusion does, with the root of the horizon.
const WINDOW: f64 = 2.0;
/// In a window, the whole grid's change counts as if it filled this share.
const PRIOR_SHARE: f64 = 0.05;

/// At each cell, the sum of its squared changes in a step, and their number.
struct Squares {
    sums: Image,
    counts: Image,
}

impl Squares {
    /// Over the frames up to an origin. A cell that stays at the floor does not count.
    fn before(
        sample: &Sample,
        lattice: &Lattice,
        (replicate, origin): (u32, i64),
        floor: Option<f64>,
    ) -> Self {
        let record = &sample.record;
        let cells = cells(lattice, record);
        let mut sums = Image::filled(lattice.shape, 0.0);
        let mut counts = sums.clone();
        let mut last = vec![(i64::MIN, 0.0); cells.len()];
        for row in record.during(replicate, origin + 1 - TRACKED_FRAMES as i64..origin + 1) {
            let Stamp { step, site, .. } = record.stamps[row];
            let value = sample.transform.forward(record.values[row]);
            let (then, earlier) = std::mem::replace(&mut last[site as usize], (step, value));
            if let Some(cell) = cells[site as usize]
                && then == step - 1
                && floor.is_none_or(|floor| value.max(earlier) > floor)
            {
                sums.values[cell] += (value - earlier).powi(2);
                counts.values[cell] += 1.0;
            }
        }
        Self { sums, counts }
    }

    /// The mean square over the grid, and that around each cell, unless nothing counts.
    fn means(&self, horizon: usize) -> Option<(f64, Image)> {
        let total = |image: &Image| image.values.iter().sum::<f64>();
        let count = Some(total(&self.counts)).filter(|&count| count > 0.0)?;
        let overall = total(&self.sums) / count;
        let longer_side = self.sums.shape[0].max(self.sums.shape[1]) as f64;
        let sd = (WINDOW * (horizon as f64).sqrt()).min(longer_side);
        let prior = PRIOR_SHARE * (TRACKED_FRAMES - 1) as f64;
        // (w ∗ sums + prior × overall) / (w ∗ counts + prior), for the window w.
        let mut nearby = self.sums.convolved(sd);
        let counts = self.counts.convolved(sd);
        for (sum, count) in nearby.values.iter_mut().zip(counts.values) {
            *sum = (*sum + prior * overall) / (count + prior);
        }
        Some((overall, nearby))
    }
}

/// The cell of each of a record's places.
fn cells(lattice: &Lattice, record: &Record) -> Vec<Option<usize>> {
    let points = record.points().into_iter();
    points.map(|point| lattice.cell(point)).collect()
}

/// Each target's, from the step of its origin. A target with none is not a forecast. `frames` give an extrapolation.
pub fn outlooks(
    sample: &Sample,
    targets: &Record,
    origins: &[Option<i64>],
    floor: Option<f64>,
    frames: Option<&Frames>,
) -> Vec<Outlook> {
    let extrapolated = frames.map(|own| own.extrapolated(targets, origins));
    let grid = sample.grid.as_ref().expect("only a grid is calibrated");
    let cells = cells(&grid.lattice, targets);
    let stamps = &targets.stamps;
    let origin_of = |k: usize| origins[k].map(|step| (stamps[k].replicate, step));
    let mut outlooks = vec![Outlook::default(); stamps.len()];
    // The stretches of targets that share an origin and a horizon, each with its first target.
    let mut lots = BTreeMap::<_, Vec<_>>::new();
    let mut rest = &mut outlooks[..];
    let mut first = 0;
    while first < stamps.len() {
        let is_alike =
            |&k: &usize| origin_of(k) == origin_of(first) && stamps[k].step == stamps[first].step;
        let count = (first..stamps.len()).take_while(is_alike).count();
        let own = rest
            .split_off_mut(..count)
            .expect("there is one for each target");
        if let Some(origin) = origin_of(first) {
            lots.entry((origin, (stamps[first].step - origin.1) as usize))
                .or_default()
                .push((first, own));
        }
        first += count;
    }
    let mut lots = Vec::from_iter(lots);
    lots.par_chunk_by_mut(|a, b| a.0.0 == b.0.0)
        .for_each(|same_origin| {
            let squares = Squares::before(sample, &grid.lattice, same_origin[0].0.0, floor);
            same_origin
                .par_iter_mut()
                .for_each(|&mut ((_, horizon), ref mut stretches)| {
                    let means = squares.means(horizon);
                    for (k, outlook) in stretches
                        .iter_mut()
                        .flat_map(|(first, own)| (*first..).zip(own.iter_mut()))
                    {
                        let cell = cells[stamps[k].site as usize];
                        let change = means.as_ref().map(|&(overall, ref nearby)| Change {
                            overall,
                            nearby: cell.map_or(overall, |cell| nearby.values[cell]),
                        });
                        *outlook = Outlook {
                            horizon,
                            change,
                            extrapolated: extrapolated.as_ref().and_then(|all| all[k]),
                        };
                    }
                });
        });
    outlooks
}
