//! What a grid's last frames say of its next ones, by a regression that is learnt afresh at each origin.
//!
//! ```text
//! y(s, t + h) ≈ a + Σ b_lk (G_k ∗ y)(s_(h+l), t − l) + Σ c_lk (G_k ∗ y)(s, t − l),
//! ```
//!
//! where G_k is a Gaussian blur, and s_n is where the tracked flow had the parcel at s, n steps
//! before. The b say how each scale grows or fades along the flow, and the c keep what does not move,
//! such as the ground under clouds. They are fitted to the last outcomes at the horizon h. The
//! model's own forecast leans towards this one by a share that its calibration learns.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use faer::prelude::*;
use rayon::prelude::*;

use crate::data::grid::{Flow, Image, Lattice, TRACKED_FRAMES, optical};
use crate::data::{Record, Stamp};
use crate::linalg::{dense, dot};
use crate::mesh::Point;
use crate::model::{Extrapolated, Sample};

/// The frames that are looked at, which a model keeps.
pub const RECENT_FRAMES: i64 = 12;
/// The blurs in cells, and the window of the flow.
const SCALES: [f64; 6] = [0.0, 1.0, 2.0, 4.0, 8.0, 16.0];
const WINDOW: f64 = 6.0;
/// The frames and the scales of the c.
const STILL: [(usize, usize); 6] = [(0, 0), (0, 2), (0, 4), (1, 0), (1, 2), (1, 4)];
const FEATURES: usize = TRACKED_FRAMES * SCALES.len() + STILL.len() + 1;
/// Each outcome is read at about this many cells, and its weight fades over this many later readings.
const CELLS: usize = 8000;
const MEMORY: f64 = 100_000.0;
/// The penalty, as a share of each feature's sum of squares.
const RIDGE: f64 = 1e-4;

/// A replicate and a step.
type Key = (u32, i64);

/// A sample's frames, each blurred and tracked once it is wanted.
pub struct Frames<'a> {
    sample: &'a Sample,
    lattice: &'a Lattice,
    frames: BTreeMap<Key, Frame>,
}

#[derive(Default)]
struct Frame {
    scales: OnceLock<Option<[Image; SCALES.len()]>>,
    flow: OnceLock<Flow>,
}

/// The frames up to an origin, from the last back, and their flow.
struct Origin<'a> {
    frames: [&'a [Image; SCALES.len()]; TRACKED_FRAMES],
    flow: &'a Flow,
}

impl Origin<'_> {
    /// Passes `take` each position's features, which have NaN if a gap hides one. The first is the
    /// last frame, carried along the flow.
    fn features(
        &self,
        positions: &[Point],
        horizon: usize,
        mut take: impl FnMut(usize, [f64; FEATURES]),
    ) {
        let mut path = positions.to_vec();
        (1..horizon).for_each(|_| self.flow.carry(&mut path, -1.0));
        let paths = [(); TRACKED_FRAMES].map(|()| {
            self.flow.carry(&mut path, -1.0);
            path.clone()
        });
        // What flows in from outside is taken to be like the edge.
        let inside = |position: Point| {
            [0, 1].map(|axis| position[axis].clamp(0.0, (self.flow.shape[axis] - 1) as f64))
        };
        for (k, &position) in positions.iter().enumerate() {
            let mut features = [1.0; FEATURES];
            let (carried, still) = features.split_at_mut(TRACKED_FRAMES * SCALES.len());
            for ((own, frame), path) in carried
                .chunks_mut(SCALES.len())
                .zip(self.frames)
                .zip(&paths)
            {
                let from = inside(path[k]);
                own[0] = frame[0].cubic(from);
                (1..SCALES.len()).for_each(|scale| own[scale] = frame[scale].linear(from));
            }
            for (own, (lag, scale)) in still.iter_mut().zip(STILL) {
                *own = self.frames[lag][scale].linear(position);
            }
            take(k, features);
        }
    }
}

impl<'a> Frames<'a> {
    /// `None` unless the sample is of a grid.
    pub fn new(sample: &'a Sample) -> Option<Self> {
        let lattice = &sample.grid.as_ref()?.lattice;
        let steps = sample.record.stamps.chunk_by(Stamp::same_step);
        let frames = steps.map(|same| ((same[0].replicate, same[0].step), Frame::default()));
        Some(Self {
            sample,
            lattice,
            frames: frames.collect(),
        })
    }

    fn scales(&self, key @ (replicate, step): Key) -> Option<&[Image; SCALES.len()]> {
        let blurred = || {
            let Sample {
                record,
                discounts,
                transform,
                ..
            } = self.sample;
            let (points, mut image) =
                (record.points(), Image::filled(self.lattice.shape, f64::NAN));
            let is_sound = |row: &usize| discounts.as_ref().is_none_or(|all| all[*row] == 0.0);
            let mut rows = record
                .during(replicate, step..step + 1)
                .filter(is_sound)
                .peekable();
            rows.peek()?;
            for row in rows {
                if let Some(cell) = self.lattice.cell(points[record.stamps[row].site as usize]) {
                    image.values[cell] = transform.forward(record.values[row]);
                }
            }
            Some(SCALES.map(|sd| {
                if sd == 0.0 {
                    image.clone()
                } else {
                    image.blurred(sd)
                }
            }))
        };
        self.frames.get(&key)?.scales.get_or_init(blurred).as_ref()
    }

    fn origin(&self, key @ (replicate, step): Key) -> Option<Origin<'_>> {
        let [last, second, third] = [0, 1, 2].map(|lag| self.scales((replicate, step - lag)));
        let frames = [last?, second?, third?];
        let tracked = || {
            optical::varying(
                &[2, 1].map(|lag| [lag, lag - 1].map(|k| frames[k][0].clone())),
                WINDOW,
            )
        };
        Some(Origin {
            frames,
            flow: self.frames[&key].flow.get_or_init(tracked),
        })
    }

    /// [X e]ᵀ[X e], for the features X from an origin, and the errors e of the first of them.
    fn gram(&self, key @ (replicate, step): Key, horizon: usize) -> Option<Mat<f64>> {
        let outcome = &self.scales((replicate, step + horizon as i64))?[0];
        let share = CELLS as f64 / self.lattice.cells() as f64;
        let is_read =
            |&(cell, _): &(usize, Point)| (cell as f64 * 0.618_033_988_749_895).fract() < share;
        let (cells, positions): (Vec<_>, Vec<_>) = Flow::nodes(self.lattice.shape)
            .enumerate()
            .filter(is_read)
            .unzip();
        let mut rows = Mat::zeros(FEATURES + 1, cells.len());
        self.origin(key)?
            .features(&positions, horizon, |k, features| {
                let error = outcome.values[cells[k]] - features[0];
                if (error + features.iter().sum::<f64>()).is_finite() {
                    rows.col_as_slice_mut(k)[..FEATURES].copy_from_slice(&features);
                    rows[(FEATURES, k)] = error;
                }
            });
        Some(dense::product(rows.as_ref(), rows.transpose()))
    }

    /// The longest horizon, up to this one, that has two outcomes by an origin, with their own origins.
    fn outcomes(&self, (replicate, step): Key, horizon: usize) -> Option<(usize, Vec<Key>)> {
        let first = step - RECENT_FRAMES + TRACKED_FRAMES as i64;
        let has_frames = |&own: &i64| {
            (0..TRACKED_FRAMES as i64).all(|lag| self.frames.contains_key(&(replicate, own - lag)))
        };
        // Outcomes that have faded to a twentieth are left out.
        let most = (3.0 * MEMORY / self.lattice.cells() as f64).max(2.0) as usize;
        let of_horizon = |horizon: usize| {
            let origins = (first..=step - horizon as i64)
                .rev()
                .filter(has_frames)
                .take(most);
            Some((horizon, Vec::from_iter(origins.map(|own| (replicate, own)))))
                .filter(|own| own.1.len() >= 2)
        };
        (1..=horizon.min(RECENT_FRAMES as usize))
            .rev()
            .find_map(of_horizon)
    }

    /// Each target's, from the step of its origin.
    pub fn extrapolated(
        &self,
        targets: &Record,
        origins: &[Option<i64>],
    ) -> Vec<Option<Extrapolated>> {
        let mut lots = BTreeMap::<(Key, usize), Vec<usize>>::new();
        for (k, (stamp, origin)) in targets.stamps.iter().zip(origins).enumerate() {
            if let Some(origin) = *origin {
                lots.entry(((stamp.replicate, origin), (stamp.step - origin) as usize))
                    .or_default()
                    .push(k);
            }
        }
        let lots = Vec::from_iter(lots.into_iter().filter_map(|((key, horizon), rows)| {
            Some((key, horizon, self.outcomes(key, horizon)?, rows))
        }));
        let wanted = BTreeSet::from_iter(
            lots.iter()
                .flat_map(|(_, _, (learnt, keys), _)| keys.iter().map(|&key| (key, *learnt))),
        );
        // Each frame, and then each flow, is made by one thread alone.
        let tracked = BTreeSet::from_iter(
            wanted
                .iter()
                .map(|own| own.0)
                .chain(lots.iter().map(|own| own.0)),
        );
        let around = |&((replicate, step), horizon): &(Key, usize)| {
            [-2, -1, 0, horizon as i64].map(|lag| (replicate, step + lag))
        };
        let framed = BTreeSet::from_iter(
            wanted
                .iter()
                .flat_map(around)
                .chain(tracked.iter().flat_map(|&key| around(&(key, 0)))),
        );
        framed.par_iter().for_each(|&key| _ = self.scales(key));
        tracked.par_iter().for_each(|&key| _ = self.origin(key));
        let grams: BTreeMap<_, _> = wanted
            .into_par_iter()
            .filter_map(|own| Some((own, self.gram(own.0, own.1)?)))
            .collect();

        let points = targets.points();
        let of_lot =
            |(key, horizon, (learnt, keys), rows): &(Key, usize, (usize, Vec<Key>), Vec<usize>)| {
                let weighted = |own: &Key| {
                    let age = (key.1 - own.1) as f64 - *learnt as f64;
                    Some(
                        Scale(
                            (-age * self.lattice.cells() as f64 / MEMORY)
                                .exp()
                                .max(0.05),
                        ) * grams.get(&(*own, *learnt))?,
                    )
                };
                let coefficients = solved(
                    keys.iter()
                        .filter_map(weighted)
                        .reduce(|sum, own| sum + own)?,
                )?;
                let origin = self.origin(*key)?;
                let known = origin.frames.iter().flat_map(|frame| &frame[0].values);
                let [low, high] = known.fold([f64::NAN; 2], |[low, high], &own| {
                    [low.min(own), high.max(own)]
                });
                let positions = Vec::from_iter(rows.iter().map(|&k| {
                    self.lattice
                        .position(points[targets.stamps[k].site as usize])
                }));
                let mut found = Vec::with_capacity(rows.len());
                origin.features(&positions, *horizon, |k, features| {
                    let mean = features[0] + dot(&coefficients, &features);
                    let trust = *learnt as f64 / *horizon as f64;
                    found.extend(mean.is_finite().then(|| {
                        (
                            rows[k],
                            Extrapolated {
                                mean: mean.max(low).min(high),
                                trust,
                            },
                        )
                    }));
                });
                Some(found)
            };
        let mut all = vec![None; targets.stamps.len()];
        let found: Vec<_> = lots.par_iter().filter_map(of_lot).collect();
        found
            .into_iter()
            .flatten()
            .for_each(|(k, own)| all[k] = Some(own));
        all
    }
}

/// β = (XᵀX + Λ)⁻¹ Xᵀe, from [X e]ᵀ[X e], if there are rows enough.
fn solved(gram: Mat<f64>) -> Option<Vec<f64>> {
    let count = gram[(FEATURES - 1, FEATURES - 1)];
    let mut normal = gram.get(..FEATURES, ..FEATURES).to_owned();
    for k in 0..FEATURES - 1 {
        let about_mean = gram[(k, k)] - gram[(k, FEATURES - 1)].powi(2) / count;
        normal[(k, k)] += RIDGE * about_mean + 1e-12 * gram[(k, k)];
    }
    let mut coefficients = gram.get(..FEATURES, FEATURES..).to_owned();
    dense::solve(dense::root(normal).ok()?.as_ref(), coefficients.as_mut());
    (count > 10.0 * FEATURES as f64).then(|| coefficients.col_as_slice(0).to_vec())
}
