//! Fields as sums of random plane waves. The covariance is exact, and the law
//! is Gaussian in the limit of many waves.

use std::f64::consts::TAU;
use std::ops::Range;

use std::sync::Arc;

use faer::prelude::*;
use rand::RngExt;
use rayon::prelude::*;

use super::{Draws, Sampler};
use crate::data::{Series, Site};
use crate::error::Result;
use crate::latent::Component;
use crate::latent::spectrum::Wave;
use crate::linalg::special::cos_sin_of_turns;
use crate::linalg::{dense, dot};
use crate::parameter::Parameters;
use crate::solver::SolverOptions;

/// A field has this many lots of this many waves.
const LOTS: usize = 16;
const LOT: usize = 256;

/// Adds one lot of waves to a column of the draws.
fn add_lot(
    series: &Series,
    run: &Range<usize>,
    lot: &[(Wave, f64)],
    draws: &mut Draws,
    column: usize,
) {
    let steps = run.len();
    let origin = series.sites[0].point;
    let variables = lot[0].0.history.len() / series.longest_run();
    // A cosine of a sum is a product of a part in space and a part in time.
    // For a wave number ω, height h and φ = phase + offset − (ω·drift) t:
    // h cos(ω·s + φ) = cos(ω·s) h cos φ − sin(ω·s) h sin φ.
    let mut in_time = Mat::zeros(2 * LOT, steps * variables);
    in_time
        .par_col_iter_mut()
        .enumerate()
        .for_each(|(k, mut out)| {
            for (l, (wave, offset)) in lot.iter().enumerate() {
                let (height, phase) = wave.history[k];
                let (sin, cos) = (phase + offset
                    - dot(&wave.number, &wave.drift) * (k / variables) as f64)
                    .sin_cos();
                out[l] = height * cos;
                out[LOT + l] = -height * sin;
            }
        });
    let [east, north] =
        [0, 1].map(|axis| Vec::from_iter(lot.iter().map(|(wave, _)| wave.number[axis] / TAU)));
    let in_space = |site: &Site, parts: &mut [f64]| {
        let [x, y] = [0, 1].map(|axis| site.point[axis] - origin[axis]);
        let turns: [f64; LOT] = std::array::from_fn(|l| east[l] * x + north[l] * y);
        let (cosines, sines) = parts.split_at_mut(LOT);
        cos_sin_of_turns(&turns, cosines, sines);
    };
    // X = √(2/N) Σ h cos(ω·s + φ) over N waves, since E[cos²] = ½.
    let scale = (2.0 / (LOTS * LOT) as f64).sqrt();
    let entries = series.rows.count() + series.targets.count();
    let cell =
        |step: usize, site: usize| step * variables + usize::from(series.sites[site].variable);
    if series.sites.len() * steps > 50 * entries {
        // Sensors that move visit few of the table's cells.
        return draws.add(series, run, column, |step, site| {
            let mut parts = [0.0; 2 * LOT];
            in_space(&series.sites[site], &mut parts);
            scale * dense::dot(&parts, in_time.col_as_slice(cell(step, site)))
        });
    }
    // A band of sites stays in the cache.
    const BAND: usize = 64;
    let band = |sites: &[Site]| {
        let mut parts = vec![0.0; sites.len() * 2 * LOT];
        sites
            .iter()
            .zip(parts.chunks_mut(2 * LOT))
            .for_each(|(site, own)| in_space(site, own));
        dense::product(
            MatRef::from_row_major_slice(&parts, sites.len(), 2 * LOT),
            in_time.as_ref(),
        )
    };
    let table: Vec<Mat<f64>> = series.sites.par_chunks(BAND).map(band).collect();
    draws.add(series, run, column, |step, site| {
        scale * table[site / BAND][(site % BAND, cell(step, site))]
    });
}

/// `None` if the component has no spectrum.
pub fn sampler(
    component: &dyn Component,
    at: &Parameters,
    series: &Arc<Series>,
    options: &SolverOptions,
) -> Result<Option<Sampler>> {
    let series = series.clone();
    let Some(waves) = component.spectrum(at, series.longest_run(), options.simulation)? else {
        return Ok(None);
    };
    let cells = (series.longest_run() * component.variables()) as f64;
    let table = (series.sites.len() as f64 * cells)
        .min(50.0 * (series.rows.count() + series.targets.count()) as f64);
    options.memory().check(
        64.0 * LOT as f64 * cells + 16.0 * table,
        "simulating by waves",
        "ask for fewer steps",
    )?;
    Ok(Some(Box::new(move |generators| {
        let mut draws = Draws::zeros(&series, generators.len());
        for (column, random) in generators.iter_mut().enumerate() {
            for run in &series.runs {
                for _ in 0..LOTS {
                    let lot: Vec<_> = (0..LOT)
                        .map(|_| (waves(random), random.random_range(0.0..TAU)))
                        .collect();
                    add_lot(&series, run, &lot, &mut draws, column);
                }
            }
        }
        draws
    })))
}
