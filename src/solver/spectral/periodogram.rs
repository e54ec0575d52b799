//! All that Whittle's likelihood takes from the data: the mean periodogram of
//! p + 1 frames, over tapered tiles that overlap.

use std::f64::consts::PI;

use faer::c64;
use rayon::prelude::*;

use super::MOST_LAGS;
use crate::data::grid::{Flow, Image, Stack};
use crate::linalg::fourier::Torus;

/// The taper falls to a gap over about this many cells. It keeps this weight,
/// so that a grid full of small gaps still counts.
const FRINGE: f64 = 3.0;
const LEAST_WEIGHT: f64 = 0.05;
/// The steps are summed in this many lots, on any number of threads.
const LOTS: usize = 16;

/// The lower triangle of a Hermitian matrix over the frames, earliest first.
pub type Square = [[c64; MOST_LAGS + 1]; MOST_LAGS + 1];

#[derive(Debug)]
pub struct Periodogram {
    /// The torus of one tile, and the frames in a window.
    pub torus: Torus,
    pub span: usize,
    /// I_ab(k) = Σ J_a conj J_b / Σ g², where J is the transform of a tile
    /// under its taper g.
    products: Vec<Square>,
    /// A(h) = Σ g(s + h) g(s) / Σ g², on a torus of twice the size.
    pub overlaps: Vec<f64>,
    pub doubled: Torus,
    /// The number of readings of equal weight that would tell as much.
    pub effective_count: f64,
}

/// The sums behind a periodogram.
struct Sums {
    products: Vec<Square>,
    /// Σ |G(k)|² over the tiles with gaps, and the number without.
    taper_power: Vec<f64>,
    whole_tiles: f64,
    effective_count: f64,
}

struct Tiling {
    torus: Torus,
    doubled: Torus,
    /// The first cell of each tile.
    corners: Vec<usize>,
    /// Each cell of a tile as an offset in the grid, and its taper.
    offsets: Vec<usize>,
    taper: Vec<f64>,
}

impl Tiling {
    fn new(shape: [usize; 2], side: usize) -> Self {
        let tile = shape.map(|n| n.min(side));
        // The squares of sine tapers that overlap by half add up to one.
        let [east, north] = [0, 1].map(|axis| {
            let room = shape[axis] - tile[axis];
            let count = room.div_ceil(tile[axis] / 2);
            Vec::from_iter((0..=count).map(|k| k * room / count.max(1)))
        });
        let sine = |k: f64, axis: usize| (PI * (k + 0.5) / tile[axis] as f64).sin();
        Self {
            torus: Torus::new(tile),
            doubled: Torus::new(tile.map(|n| 2 * n)),
            corners: north
                .iter()
                .flat_map(|y| east.iter().map(move |x| y * shape[0] + x))
                .collect(),
            offsets: (0..tile[1])
                .flat_map(|y| y * shape[0]..y * shape[0] + tile[0])
                .collect(),
            taper: Image::from_fn(tile, |[x, y]| sine(x, 0) * sine(y, 1)).values,
        }
    }

    fn zeros(&self) -> Sums {
        Sums {
            products: vec![Square::default(); self.torus.waves()],
            taper_power: vec![0.0; self.doubled.waves()],
            whole_tiles: 0.0,
            effective_count: 0.0,
        }
    }

    fn add_power(&self, taper: &[f64], times: f64, sums: &mut Sums) {
        let waves = self.doubled.forward(taper, self.torus.shape[0]);
        sums.taper_power
            .iter_mut()
            .zip(waves)
            .for_each(|(sum, wave)| *sum += times * wave.norm_sqr());
    }

    /// Adds the tiles of one window of frames.
    fn add(&self, frames: &[Image], sums: &mut Sums) {
        let weights = gap_weights(frames);
        let frames: Vec<Image> = frames.iter().map(Image::zero_filled).collect();
        let mut totals = vec![0.0; weights.len()];
        for &corner in &self.corners {
            let cells = || self.offsets.iter().map(|offset| corner + offset);
            let taper: Vec<f64> = cells()
                .zip(&self.taper)
                .map(|(cell, taper)| taper * weights[cell])
                .collect();
            cells()
                .zip(&taper)
                .for_each(|(cell, taper)| totals[cell] += taper * taper);
            match taper == self.taper {
                true => sums.whole_tiles += 1.0,
                false => self.add_power(&taper, 1.0, sums),
            }
            let transform = |frame: &Image| {
                let tapered: Vec<f64> = cells()
                    .zip(&taper)
                    .map(|(cell, taper)| taper * frame.values[cell])
                    .collect();
                self.torus.forward(&tapered, self.torus.shape[0])
            };
            let waves: Vec<Vec<c64>> = frames.iter().map(transform).collect();
            for (k, products) in sums.products.iter_mut().enumerate() {
                for (a, later) in waves.iter().enumerate() {
                    for (b, earlier) in waves[..=a].iter().enumerate() {
                        products[a][b] += later[k] * earlier[k].conj();
                    }
                }
            }
        }
        // Kish's (Σ w)² / Σ w², for the whole weight w of each cell.
        let squares: f64 = totals.iter().map(|total| total * total).sum();
        sums.effective_count += totals.iter().sum::<f64>().powi(2) / squares.max(f64::MIN_POSITIVE);
    }
}

/// Zero where any frame has a gap, rising smoothly to one. A sharp edge would
/// leak the large features' variance into the short waves.
fn gap_weights(frames: &[Image]) -> Vec<f64> {
    let mut gaps = Image::filled(frames[0].shape, 0.0);
    if frames.iter().all(Image::is_complete) {
        return gaps.map(|_| 1.0).values;
    }
    for (cell, gap) in gaps.values.iter_mut().enumerate() {
        *gap = f64::from(frames.iter().any(|frame| frame.values[cell].is_nan()));
    }
    let nearby = gaps.convolved(FRINGE).values;
    let weight = |(gap, share): (&f64, f64)| (1.0 - gap) * (1.0 - 2.0 * share).max(LEAST_WEIGHT);
    gaps.values.iter().zip(nearby).map(weight).collect()
}

impl Periodogram {
    /// I_ab(k) among the last `size` frames alone. So the frame that a factor
    /// explains is never one that interpolation has smoothed.
    #[inline]
    pub fn latest(&self, k: usize, size: usize, a: usize, b: usize) -> c64 {
        self.products[k][self.span - size + a][self.span - size + b]
    }

    /// Of a column, over the windows that have all their frames. If none has
    /// `lags` + 1, they are shorter. A tile has `side` cells along each axis.
    pub fn new(
        stack: &Stack,
        steps: usize,
        lags: usize,
        side: usize,
        column: impl Fn(usize) -> f64 + Sync,
    ) -> Self {
        let ends = |lags: usize| {
            let is_whole = |&end: &usize| {
                stack.run(end).start + lags <= end
                    && (end - lags..=end).all(|step| stack.has_frame(step))
            };
            Vec::from_iter((0..steps).filter(is_whole))
        };
        let lags = (1..=lags)
            .rev()
            .find(|&lags| !ends(lags).is_empty())
            .unwrap_or(0);
        // The last frame stands as it is. The others are carried to it by the
        // flow that a forecast of it would follow.
        let window = |end: usize| -> Vec<Image> {
            let mut frames =
                Vec::from_iter((end - lags..=end).map(|step| stack.image(step, &column)));
            if stack.grid.motion.is_some() {
                let mut positions = Vec::from_iter(Flow::nodes(stack.grid.lattice.shape));
                for back in 1..=lags {
                    stack.carry(&mut positions, [end + 1 - back, end - back], end - 1);
                    frames[lags - back] = frames[lags - back].resampled(&positions);
                }
            }
            if let Some(shore) = &stack.shore {
                shore.blank(&mut frames[lags]);
            }
            frames
        };
        let tiling = Tiling::new(stack.grid.lattice.shape, side);
        let ends = ends(lags);
        let lot = |ends: &[usize]| {
            let mut sums = tiling.zeros();
            ends.iter()
                .for_each(|&end| tiling.add(&window(end), &mut sums));
            sums
        };
        let lots: Vec<Sums> = ends
            .par_chunks(ends.len().div_ceil(LOTS).max(1))
            .map(lot)
            .collect();
        let mut total = tiling.zeros();
        for lot in lots {
            let products = total.products.as_flattened_mut().as_flattened_mut();
            products
                .iter_mut()
                .zip(lot.products.as_flattened().as_flattened())
                .for_each(|(sum, own)| *sum += own);
            total
                .taper_power
                .iter_mut()
                .zip(lot.taper_power)
                .for_each(|(sum, own)| *sum += own);
            total.whole_tiles += lot.whole_tiles;
            total.effective_count += lot.effective_count;
        }
        tiling.add_power(&tiling.taper, total.whole_tiles, &mut total);

        let Tiling { torus, doubled, .. } = tiling;
        let power = total.taper_power.into_iter().map(c64::from).collect();
        let mut overlaps = doubled.inverse(power, [0; 2], doubled.shape);
        let squares = overlaps[0];
        overlaps.iter_mut().for_each(|overlap| *overlap /= squares);
        total
            .products
            .as_flattened_mut()
            .as_flattened_mut()
            .iter_mut()
            .for_each(|product| *product /= squares);
        Self {
            torus,
            span: lags + 1,
            products: total.products,
            overlaps,
            doubled,
            effective_count: total.effective_count,
        }
    }
}
