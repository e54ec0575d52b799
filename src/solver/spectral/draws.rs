//! Draws of a sum of fields on a grid, with no data.
//!
//! Each wave of each field is a complex autoregression of order one. Its two
//! numbers match the field's covariance at lags of 0 and 1 step.

use std::f64::consts::PI;
use std::sync::Arc;

use faer::c64;
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

use super::covariances::Covariances;
use super::grid_lags;
use super::kriging::Group;
use crate::data::Series;
use crate::data::grid::{Image, Stack};
use crate::error::Result;
use crate::latent::{Continuum, Sum};
use crate::linalg::fourier::{Torus, fast_length};
use crate::linalg::{Linearised, gaussian};
use crate::mesh::Point;
use crate::parameter::Parameters;
use crate::solver::SolverOptions;
use crate::solver::sampler::{Draws, Sampler};

/// The covariance is kept as it is over this share of the longest lag on the
/// torus. It then falls smoothly to zero, since a kink would draw stripes.
const KEPT: f64 = 0.6;
/// The torus is longer than the grid by at least this many cells.
const PADDING: usize = 64;

/// z_(t+1) = factor × z_t + shock × ε, from z_0 = sd × ε.
struct Wave {
    sd: f64,
    factor: c64,
    shock: f64,
}

/// A step that is read, with the position on the torus of each of its rows and
/// of each of its targets.
type Readout = (usize, [Vec<Point>; 2]);

fn waves(covariances: &Covariances, torus: &Torus) -> Vec<Wave> {
    let taper = |shift: Point| {
        let along = |axis: usize| {
            let share = 2.0 * shift[axis].abs() / torus.shape[axis] as f64;
            0.5 + 0.5 * (PI * ((share - KEPT) / (1.0 - KEPT)).max(0.0)).cos()
        };
        along(0) * along(1)
    };
    let [now, later] = [0, 1].map(|lag| covariances.spectrum(torus, lag, taper));
    let wave = |(k, (now, later)): (usize, (c64, c64))| {
        // E|X(k)|² = cells × S(k). The inverse transform drops half the power
        // of the waves whose conjugates are listed too.
        let power = now.re.max(0.0) * torus.cells() as f64 * 2.0 / torus.multiplicity(k);
        let factor = later / now.re.max(later.norm()).max(f64::MIN_POSITIVE);
        let sd = (power / 2.0).sqrt();
        Wave {
            sd,
            factor,
            shock: sd * (1.0 - factor.norm_sqr()).max(0.0).sqrt(),
        }
    };
    now.into_iter().zip(later).enumerate().map(wave).collect()
}

/// For each run with targets, the steps from the first that bears on one.
fn readouts(series: &Series, stack: &Stack, lags: usize, torus: &Torus) -> Vec<Vec<Readout>> {
    let groups = Group::of_targets(series, stack, lags);
    let of_run = |groups: &[Group]| {
        let all = || {
            groups
                .iter()
                .flat_map(|group| group.frames.iter().chain(&group.steps).copied())
        };
        let steps = all().min().unwrap_or(0)..all().max().map_or(0, |last| last + 1);
        // The draws are stationary in the coordinates of the last origin.
        let origin = groups[groups.len() - 1].origin;
        let on_torus = |position: Point| {
            [0, 1].map(|axis| {
                let side = torus.shape[axis] as f64;
                (position[axis] + ((side - stack.grid.lattice.shape[axis] as f64) / 2.0).floor())
                    .rem_euclid(side)
                    .min(side - 1.0)
            })
        };
        let steps = Vec::from_iter(steps);
        let [rows, targets] = [&series.rows, &series.targets].map(|schedule| {
            let mut all = stack.departures(&series.sites, schedule, &steps, origin);
            let positions = all.iter_mut().flatten();
            positions.for_each(|position| *position = on_torus(*position));
            all
        });
        let both = rows.into_iter().zip(targets).map(Into::into);
        steps.into_iter().zip(both).collect()
    };
    groups
        .chunk_by(|a, b| stack.run(a.origin) == stack.run(b.origin))
        .map(of_run)
        .collect()
}

/// Visits each step of one run with its image.
fn draw(
    fields: &[Vec<Wave>],
    torus: &Torus,
    run: &[Readout],
    random: &mut ChaCha8Rng,
    mut visit: impl FnMut(&Readout, &Image),
) {
    let mut states = vec![vec![c64::default(); torus.waves()]; fields.len()];
    for (age, readout) in run.iter().enumerate() {
        let mut sum = vec![c64::default(); torus.waves()];
        for (waves, states) in fields.iter().zip(&mut states) {
            for ((wave, state), sum) in waves.iter().zip(states).zip(&mut sum) {
                let shock = c64::new(gaussian(random), gaussian(random));
                *state = wave.factor * *state + shock * if age == 0 { wave.sd } else { wave.shock };
                *sum += *state;
            }
        }
        visit(
            readout,
            &Image {
                shape: torus.shape,
                values: torus.inverse(sum, [0; 2], torus.shape),
            },
        );
    }
}

/// A sampler for a series on a grid, if each term obeys the equation. Rows that
/// bear on no target are left at zero.
pub fn sampler(
    sum: &Sum,
    at: &Parameters,
    series: &Arc<Series>,
    options: &SolverOptions,
) -> Result<Option<Sampler>> {
    let obeys = !sum.terms.is_empty()
        && sum
            .terms
            .iter()
            .all(|term| term.get::<Continuum>().is_some());
    let Some((stack, lags)) = series
        .stack
        .as_ref()
        .zip(grid_lags(series, options))
        .filter(|_| obeys)
    else {
        return Ok(None);
    };
    // Data pin the long waves down, so a conditional draw can do with less.
    let times = if series.rows.count() > 0 { 1 } else { 3 };
    let torus = Torus::new(
        stack
            .grid
            .lattice
            .shape
            .map(|n| fast_length(n + PADDING.max(times * n / 2))),
    );
    let of_term = |term: usize| {
        let kernel = sum.kernel(&Linearised::constant(at.clone()), 2)?;
        Ok(waves(
            &Covariances::new(kernel, 2, stack.grid.lattice, Some(term as u8)),
            &torus,
        ))
    };
    let fields: Vec<_> = (0..sum.terms.len())
        .into_par_iter()
        .map(of_term)
        .collect::<Result<_>>()?;
    let runs = readouts(series, stack, lags, &torus);
    let series = series.clone();
    Ok(Some(Box::new(move |generators| {
        let mut draws = Draws::zeros(&series, generators.len());
        let members = draws
            .rows
            .par_col_iter_mut()
            .zip(draws.targets.par_col_iter_mut());
        members
            .zip(generators)
            .for_each(|((mut rows, mut targets), random)| {
                for run in &runs {
                    draw(&fields, &torus, run, random, |(step, positions), image| {
                        let columns = [(&mut rows, &series.rows), (&mut targets, &series.targets)];
                        for ((column, schedule), positions) in columns.into_iter().zip(positions) {
                            schedule
                                .at(*step)
                                .zip(positions)
                                .for_each(|(k, &position)| column[k] = image.cubic(position));
                        }
                    });
                }
            });
        draws
    })))
}
