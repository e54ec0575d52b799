//! Pairs of readings, pooled by variables, lag, distance and direction.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use rand::RngExt;

use super::Bins;
use crate::data::{Record, Series, Site};
use crate::latent::kernel::{Kernel, Partials};
use crate::linalg::stream;
use crate::mesh::sphere;

/// With more pairs than this, a random share of each step's readings is used.
const MOST_PAIRS: f64 = 6e7;
/// A model is averaged over this many of a cell's pairs, drawn at random.
const SAMPLE: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// Of the later reading and of the earlier one.
    pub variables: [usize; 2],
    pub lag: usize,
    /// Where the later reading lies from the earlier one, counted clockwise
    /// from north. `None` is all directions.
    pub sector: Option<usize>,
    /// Bin 0 holds the pairs at one place.
    pub bin: usize,
}

#[derive(Clone, Default)]
pub struct Cell {
    pub pairs: f64,
    /// The sums of the distance, of half the squared difference, and of the
    /// product.
    sums: [f64; 3],
    /// For a robust estimate, that of the difference's square root.
    roots: Option<f64>,
    sample: Vec<[Site; 2]>,
}

impl Cell {
    pub fn distance(&self) -> f64 {
        self.sums[0] / self.pairs
    }

    pub fn semivariance(&self) -> f64 {
        let count = self.pairs;
        // 2γ = (mean |a − b|^½)⁴ / (0.457 + 0.494/n + 0.045/n²).
        let robust =
            |roots: f64| 0.5 * (roots / count).powi(4) / (0.457 + (0.494 + 0.045 / count) / count);
        self.roots.map_or(self.sums[1] / count, robust)
    }

    pub fn covariance(&self) -> f64 {
        self.sums[2] / self.pairs
    }

    /// A model's mean semivariance and correlation over the cell. The former's
    /// partial derivatives are added to `sums`.
    pub fn modelled(&self, kernel: &Kernel, lag: usize, sums: &mut [Partials]) -> [f64; 2] {
        let share = (self.sample.len() as f64).recip();
        self.sample
            .iter()
            .fold([0.0; 2], |[semivariance, correlation], [a, b]| {
                let [p, q, c] = [
                    (a, a, 0, true, 0.5),
                    (b, b, 0, true, 0.5),
                    (a, b, lag, false, -1.0),
                ]
                .map(|(a, b, lag, same, weight)| {
                    let [a, b] = [(lag, *a), (0, *b)].map(|own| kernel.locate(own));
                    let mut derivatives = Default::default();
                    let value = kernel.linearised(&a, &b, same, &mut derivatives);
                    kernel.accumulate(sums, weight * share, &derivatives);
                    value
                });
                [
                    semivariance + share * ((p + q) / 2.0 - c),
                    correlation + share * c / (p * q).sqrt(),
                ]
            })
    }
}

/// The cells that hold a pair, and the share of the readings that was used.
pub fn pool(
    series: &Series,
    record: &Record,
    residual: &[f64],
    bins: &Bins,
    reach: f64,
) -> (BTreeMap<Key, Cell>, f64) {
    let count = record.variables.len().max(1);
    let lags = (bins.lags + 1).min(series.longest_run());
    let sectors = bins.directions + 1;
    let all: f64 = (0..series.steps())
        .map(|step| (series.rows.at(step).len() as f64).powi(2) * lags as f64)
        .sum();
    let share = (MOST_PAIRS / all).sqrt().min(1.0);
    let mut random = stream(0, 0);
    let kept: Vec<Vec<usize>> = (0..series.steps())
        .map(|step| {
            series
                .rows
                .at(step)
                .filter(|_| random.random_bool(share))
                .collect()
        })
        .collect();
    let mut cells = vec![Cell::default(); count * count * lags * sectors * (bins.bins + 1)];
    let direction = |row: usize| sphere::direction(series.site(row).point);
    let directions = record.frame.pole().map(|pole| {
        (
            pole,
            Vec::from_iter((0..series.rows.count()).map(direction)),
        )
    });
    let mut add = |i: usize, j: usize, lag: usize| {
        let sites = [*series.site(i), *series.site(j)];
        let [a, b] = [residual[i], residual[j]];
        let [x, y] = match &directions {
            Some((pole, all)) => sphere::displacement(*pole, all[j], all[i]),
            None => [0, 1].map(|axis| sites[0].point[axis] - sites[1].point[axis]),
        };
        let distance = (x * x + y * y).sqrt();
        // The small shifts keep rounding from deciding the cell of a pair on a
        // grid.
        let bin = (distance / reach * bins.bins as f64 - 1e-9)
            .ceil()
            .max(f64::from(distance > 0.0)) as usize;
        if bin > bins.bins {
            return;
        }
        let turn = x.atan2(y) / TAU * bins.directions as f64 + 0.5 + 1e-9;
        let variables = [record.variable(i), record.variable(j)];
        let sector = (turn.floor() as i64).rem_euclid(bins.directions as i64) as usize;
        // A pair at one step comes here in both orders, and so counts for half
        // where the order does not show.
        let halved = if lag == 0 && variables[0] == variables[1] {
            0.5
        } else {
            1.0
        };
        for (sector, weight) in [(0, halved), (sector + 1, 1.0)]
            .into_iter()
            .take(if bin > 0 && bins.directions > 1 { 2 } else { 1 })
        {
            let cell = &mut cells[(((variables[0] * count + variables[1]) * lags + lag) * sectors
                + sector)
                * (bins.bins + 1)
                + bin];
            cell.pairs += weight;
            if bins.robust {
                *cell.roots.get_or_insert(0.0) += weight * (a - b).abs().sqrt();
            }
            cell.sums
                .iter_mut()
                .zip([distance, 0.5 * (a - b) * (a - b), a * b])
                .for_each(|(sum, term)| *sum += weight * term);
            if cell.sample.len() < SAMPLE / count {
                cell.sample.push(sites);
            } else if let Some(slot) = cell
                .sample
                .get_mut(random.random_range(0..(cell.pairs / weight) as usize))
            {
                *slot = sites;
            }
        }
    };
    for (step, first) in series
        .runs
        .iter()
        .flat_map(|run| run.clone().map(|step| (step, run.start)))
    {
        for lag in 0..lags.min(step - first + 1) {
            kept[step].iter().for_each(|&i| {
                kept[step - lag]
                    .iter()
                    .filter(|&&j| j != i)
                    .for_each(|&j| add(i, j, lag))
            });
        }
    }
    let key = |k: usize| {
        let rest = k / (bins.bins + 1);
        let bin = k % (bins.bins + 1);
        let variables = rest / sectors / lags;
        Key {
            variables: [variables / count, variables % count],
            lag: rest / sectors % lags,
            sector: (rest % sectors).checked_sub(1),
            bin,
        }
    };
    (
        cells
            .into_iter()
            .enumerate()
            .filter(|cell| cell.1.pairs > 0.0)
            .map(|(k, cell)| (key(k), cell))
            .collect(),
        share,
    )
}
