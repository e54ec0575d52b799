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

mod features;
mod regression;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use faer::prelude::*;
use rayon::prelude::*;

use self::features::{FEATURES, Origin, Scales};
use crate::data::grid::{Flow, Image, Lattice, TRACKED_FRAMES, optical};
use crate::data::{Record, Stamp};
use crate::linalg::{dense, dot};
use crate::model::{Extrapolated, Sample};

/// The window of the flow, in cells. Half or twice this forecasts as well within 1%.
const WINDOW: f64 = 8.0;
/// Each outcome is read at about this many cells, since its weather varies more than that sample does.
const CELLS: usize = 5000;
/// An outcome's weight fades over this many later readings.
const MEMORY: f64 = 100_000.0;
/// Cells are forecast this many at a time, so that their paths stay in the cache.
const LOT: usize = 2048;

/// The frames that are looked at, which a model keeps. A small grid needs more to learn from.
pub fn recent_frames(lattice: &Lattice) -> i64 {
    (MEMORY as i64 / lattice.cells() as i64).clamp(12, 36)
}

/// A replicate and a step.
type Key = (u32, i64);

/// A sample's frames, each blurred and tracked once it is wanted.
pub struct Frames<'a> {
    sample: &'a Sample,
    lattice: &'a Lattice,
    /// The cell of each place.
    cells: Vec<Option<usize>>,
    /// The cells at which outcomes are read.
    read: Vec<usize>,
    frames: BTreeMap<Key, Frame>,
}

#[derive(Default)]
struct Frame {
    scales: OnceLock<Option<Scales>>,
    /// From the frame before.
    flow: OnceLock<Option<Flow>>,
}

/// The forecast of one step from one origin, and the outcomes that it learns from.
struct Lot {
    origin: Key,
    horizon: usize,
    /// The outcomes' horizon, which is shorter if the record is, and their origins from the last back.
    learnt: usize,
    earlier: Vec<Key>,
    targets: Vec<usize>,
}

impl<'a> Frames<'a> {
    /// `None` unless the sample is of a grid.
    pub fn new(sample: &'a Sample) -> Option<Self> {
        let lattice = &sample.grid.as_ref()?.lattice;
        let steps = sample.record.stamps.chunk_by(Stamp::same_step);
        let frames = steps.map(|same| ((same[0].replicate, same[0].step), Frame::default()));
        let share = CELLS as f64 / lattice.cells() as f64;
        let is_read = |&cell: &usize| (cell as f64 * 0.618_033_988_749_895).fract() < share;
        let points = sample.record.points().into_iter();
        Some(Self {
            sample,
            lattice,
            cells: points.map(|point| lattice.cell(point)).collect(),
            read: (0..lattice.cells()).filter(is_read).collect(),
            frames: frames.collect(),
        })
    }

    fn scales(&self, key @ (replicate, step): Key) -> Option<&Scales> {
        let Sample {
            record,
            discounts,
            transform,
            ..
        } = self.sample;
        let blurred = || {
            let mut image = Image::filled(self.lattice.shape, f64::NAN);
            let is_sound = |row: &usize| discounts.as_ref().is_none_or(|all| all[*row] == 0.0);
            let mut rows = record
                .during(replicate, step..step + 1)
                .filter(is_sound)
                .peekable();
            rows.peek()?;
            for row in rows {
                if let Some(cell) = self.cells[record.stamps[row].site as usize] {
                    image.values[cell] = transform.forward(record.values[row]);
                }
            }
            Some(Scales::new(image))
        };
        self.frames.get(&key)?.scales.get_or_init(blurred).as_ref()
    }

    /// The flow of the transition into a step.
    fn transition(&self, key @ (replicate, step): Key) -> Option<&Flow> {
        let tracked = || {
            let pair = optical::Pair {
                images: [self.scales((replicate, step - 1))?, self.scales(key)?]
                    .map(|own| own.image.clone()),
                duration: self.sample.record.clock.duration(step),
            };
            Some(optical::varying(&[pair], WINDOW))
        };
        self.frames.get(&key)?.flow.get_or_init(tracked).as_ref()
    }

    fn origin(&self, (replicate, step): Key) -> Option<Origin<'_>> {
        let [last, second, third] = [0, 1, 2].map(|lag| self.scales((replicate, step - lag)));
        let [later, earlier] = [0, 1].map(|lag| self.transition((replicate, step - lag)));
        Some(Origin {
            frames: [last?, second?, third?],
            flow: Flow::sum(&[later?, earlier?], 0.5),
        })
    }

    /// Those of the steps from a forecast's back to the earliest frame that it reads.
    fn durations(&self, (_, step): Key, horizon: usize) -> Vec<f64> {
        let steps = step + 2 - TRACKED_FRAMES as i64..=step + horizon as i64;
        steps
            .rev()
            .map(|step| self.sample.record.clock.duration(step))
            .collect()
    }

    /// [X e]ᵀ[X e], for the features X from an origin, and the errors e of the first of them.
    fn gram(&self, key @ (replicate, step): Key, horizon: usize) -> Option<Mat<f64>> {
        let outcome = &self.scales((replicate, step + horizon as i64))?.image;
        let (origin, durations) = (self.origin(key)?, self.durations(key, horizon));
        let mut gram = Mat::zeros(FEATURES + 1, FEATURES + 1);
        for cells in self.read.chunks(LOT / 4) {
            let mut rows = Mat::zeros(FEATURES + 1, cells.len());
            origin.features(cells, &durations, |k, features| {
                let error = outcome.values[cells[k]] - features[0];
                if features
                    .iter()
                    .fold(error.is_finite(), |all, own| all & own.is_finite())
                {
                    rows.col_as_slice_mut(k)[..FEATURES].copy_from_slice(features);
                    rows[(FEATURES, k)] = error;
                }
            });
            dense::add_product(gram.as_mut(), 1.0, rows.as_ref(), rows.transpose());
        }
        Some(gram)
    }

    /// The longest horizon, up to this one, that has two outcomes by an origin, with their own origins.
    fn outcomes(&self, (replicate, step): Key, horizon: usize) -> Option<(usize, Vec<Key>)> {
        let kept = recent_frames(self.lattice);
        let first = step - kept + TRACKED_FRAMES as i64;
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
        (1..=horizon.min(kept as usize)).rev().find_map(of_horizon)
    }

    /// Some targets by their origins and horizons, where there are outcomes to learn from.
    fn lots(&self, targets: &Record, origins: &[Option<i64>]) -> Vec<Lot> {
        let forecast = |k: usize| {
            let (stamp, origin) = (targets.stamps[k], origins[k]?);
            Some(((stamp.replicate, origin), (stamp.step - origin) as usize))
        };
        let mut order = Vec::from_iter(0..origins.len());
        order.sort_by_key(|&k| forecast(k));
        let lot = |targets: &[usize]| {
            let (origin, horizon) = forecast(targets[0])?;
            let (learnt, earlier) = self.outcomes(origin, horizon)?;
            Some(Lot {
                origin,
                horizon,
                learnt,
                earlier,
                targets: targets.to_vec(),
            })
        };
        order
            .chunk_by(|&a, &b| forecast(a) == forecast(b))
            .filter_map(lot)
            .collect()
    }

    /// The sums of the outcomes that some lots learn from, by origin and horizon.
    fn grams(&self, lots: &[Lot]) -> BTreeMap<(Key, usize), Mat<f64>> {
        let wanted = BTreeSet::from_iter(
            lots.iter()
                .flat_map(|lot| lot.earlier.iter().map(|&key| (key, lot.learnt))),
        );
        let origins = wanted
            .iter()
            .copied()
            .chain(lots.iter().map(|lot| (lot.origin, 0)));
        let around = |offsets: &dyn Fn(usize) -> Vec<i64>| {
            BTreeSet::from_iter(origins.clone().flat_map(|((replicate, step), horizon)| {
                offsets(horizon)
                    .into_iter()
                    .map(move |offset| (replicate, step + offset))
            }))
        };
        // Each frame, and then each flow, is made by one thread alone.
        let frames = around(&|horizon| vec![-2, -1, 0, horizon as i64]);
        frames.par_iter().for_each(|&key| _ = self.scales(key));
        around(&|_| vec![-1, 0])
            .par_iter()
            .for_each(|&key| _ = self.transition(key));
        wanted
            .into_par_iter()
            .filter_map(|own| Some((own, self.gram(own.0, own.1)?)))
            .collect()
    }

    /// A lot's forecast of the whole grid, within the range of the frames that it reads.
    fn forecast(&self, lot: &Lot, grams: &BTreeMap<(Key, usize), Mat<f64>>) -> Option<Image> {
        let weighted = |own: &Key| {
            let age = (lot.origin.1 - own.1) as f64 - lot.learnt as f64;
            let weight = (-age * self.lattice.cells() as f64 / MEMORY)
                .exp()
                .max(0.05);
            Some(Scale(weight) * grams.get(&(*own, lot.learnt))?)
        };
        let coefficients =
            regression::coefficients(&Vec::from_iter(lot.earlier.iter().filter_map(weighted)))?;
        let (origin, durations) = (
            self.origin(lot.origin)?,
            self.durations(lot.origin, lot.horizon),
        );
        let known = origin.frames.iter().flat_map(|frame| &frame.image.values);
        let [low, high] = known.fold([f64::NAN; 2], |[low, high], &own| {
            [low.min(own), high.max(own)]
        });
        let mut image = Image::filled(self.lattice.shape, f64::NAN);
        image
            .values
            .par_chunks_mut(LOT)
            .enumerate()
            .for_each(|(number, values)| {
                let cells = Vec::from_iter((number * LOT..).take(values.len()));
                origin.features(&cells, &durations, |k, features| {
                    values[k] = (features[0] + dot(&coefficients, features)).clamp(low, high);
                });
            });
        Some(image)
    }

    /// Each target's, from the step of its origin.
    pub fn extrapolated(
        &self,
        targets: &Record,
        origins: &[Option<i64>],
    ) -> Vec<Option<Extrapolated>> {
        let lots = self.lots(targets, origins);
        let grams = self.grams(&lots);
        let images: Vec<_> = lots
            .par_iter()
            .map(|lot| self.forecast(lot, &grams))
            .collect();
        let points = targets.points().into_iter();
        let positions = Vec::from_iter(points.map(|point| self.lattice.position(point)));
        let mut all = vec![None; targets.stamps.len()];
        for (lot, image) in lots
            .iter()
            .zip(images)
            .filter_map(|(lot, image)| Some((lot, image?)))
        {
            let trust = lot.learnt as f64 / lot.horizon as f64;
            for &k in &lot.targets {
                let mean = image.cubic(positions[targets.stamps[k].site as usize]);
                all[k] = mean.is_finite().then_some(Extrapolated { mean, trust });
            }
        }
        all
    }
}
