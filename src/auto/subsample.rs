//! The part of the data that a pilot sees.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;

use crate::data::Series;
use crate::infer::{Budget, thinned};
use crate::linalg::{dense, quantile};
use crate::mesh::Point;
use crate::mesh::geometry::{centroid, distance, spread_out};
use crate::solver::usual_lags;

/// A fixed network of this many stations is fitted whole, and so is any record
/// of this many rows.
const FEW_STATIONS: usize = 100;
const FEW_ROWS: usize = 800;
/// Gaps cost the steps times the cube of the number missing at each.
const FEW_GAPS: f64 = 1e7;
/// Otherwise the pilot sees this many blocks, each of a few steps with some
/// rows at each.
const BLOCKS: usize = 10;
const BLOCK_ROWS: usize = 300;
const BLOCK_STEPS: usize = 5;
/// On the conditional likelihood, it sees up to this many stations, within this
/// budget.
const NETWORK_STATIONS: usize = 64;
const NETWORK_BUDGET: Budget = Budget {
    gap_flops: 3e7,
    rows: 50_000,
};

/// All the rows if they are cheap to fit, and otherwise some blocks of them,
/// with their residuals.
pub fn of(series: &Arc<Series>, residual: MatRef<'_, f64>) -> (Arc<Series>, Mat<f64>) {
    let rows = series.count();
    let steps = series.steps() as f64;
    let gaps = |stations: usize| (stations as f64 - rows as f64 / steps).powi(3) * steps;
    let is_small = |stations: usize| stations <= FEW_STATIONS && gaps(stations) <= FEW_GAPS;
    match series.network().is_some_and(is_small) || rows <= FEW_ROWS {
        true => (
            series.on_every_rank(),
            series.comm.stack(residual.to_owned()),
        ),
        false => blocks(series, residual),
    }
}

/// For the conditional likelihood: some of a network's stations and steps, with
/// their residuals and the steps to look back.
pub fn of_network(
    series: &Arc<Series>,
    residual: MatRef<'_, f64>,
) -> (Arc<Series>, Mat<f64>, usize) {
    let kept = pilot_sites(series);
    let (part, rows) = series.part(&series.runs, |site| kept[site]);
    let width = part.row_slots().sites.len();
    let lags =
        usual_lags(width, part.longest_run()).min(if width > NETWORK_STATIONS / 2 { 2 } else { 3 });
    let (part, residual) = thinned(
        &part.into(),
        dense::rows(residual, &rows).as_ref(),
        lags,
        NETWORK_BUDGET,
    );
    (part, residual, lags)
}

/// Whether each site is one of a few that stand for a network. Half of them
/// are spread over the region, and the rest lie close together in its middle.
fn pilot_sites(series: &Series) -> Vec<bool> {
    let mut counts = vec![0.0; series.sites.len()];
    series
        .rows
        .sites
        .iter()
        .for_each(|&site| counts[site as usize] += 1.0);
    if counts.len() <= NETWORK_STATIONS {
        return vec![true; counts.len()];
    }
    // Stations with few readings would cost more than they tell.
    let enough = 0.7
        * quantile(
            counts.clone(),
            1.0 - NETWORK_STATIONS as f64 / counts.len() as f64,
        );
    let mut candidates: Vec<usize> = (0..counts.len())
        .filter(|&site| counts[site] >= enough)
        .collect();
    let point = |site: usize| series.sites[site].point;
    let points: Vec<Point> = candidates.iter().map(|&site| point(site)).collect();
    let spread = spread_out(&points, NETWORK_STATIONS / 2);
    let middle = centroid(&points);
    candidates.sort_by_cached_key(|&site| {
        (
            !spread.contains(&point(site)),
            (distance(point(site), middle) as f32).to_bits(),
        )
    });
    let mut kept = vec![false; counts.len()];
    candidates
        .iter()
        .take(NETWORK_STATIONS)
        .for_each(|&site| kept[site] = true);
    kept
}

/// Some of a step's rows: dense about a centre and sparse further out, so that
/// they see every scale.
fn around(series: &Series, step: usize, centre: Point, most: usize) -> Vec<usize> {
    let mut nearest: Vec<(f32, usize)> = series
        .rows
        .at(step)
        .map(|row| (distance(series.site(row).point, centre) as f32, row))
        .collect();
    nearest.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let count = nearest.len().min(most);
    let rank = |k: usize| {
        k + ((nearest.len() - count) as f64 * (k as f64 / count as f64).powi(4)) as usize
    };
    (0..count).map(|k| nearest[rank(k)].1).collect()
}

/// Blocks of a few steps as independent runs, whole on every rank, with their
/// residuals.
fn blocks(series: &Series, residual: MatRef<'_, f64>) -> (Arc<Series>, Mat<f64>) {
    let comm = series.comm;
    let total = series.count();
    let points = comm.thinned(
        (0..series.rows.count()).map(|row| series.site(row).point),
        2000,
    );
    let centres = spread_out(&points, 4 + BLOCKS);
    // The rows before each step.
    let before = comm.sums(
        (0..=series.steps())
            .map(|step| series.rows.during(0..step).len() as f64)
            .collect(),
    );
    let mut runs = Vec::<Range<usize>>::new();
    let mut chosen = Vec::new();
    for (block, &centre) in centres.iter().rev().cycle().take(BLOCKS).enumerate() {
        let middle = before
            .partition_point(|&rows| rows as usize <= (2 * block + 1) * total / (2 * BLOCKS))
            - 1;
        let run = series.run_of(middle);
        let rows = (before[run.end] - before[run.start]) as usize;
        let length = (BLOCK_ROWS * run.len() / rows)
            .clamp(BLOCK_STEPS, 30)
            .min(run.len());
        let first = middle
            .saturating_sub(length / 2)
            .clamp(run.start, run.end - length);
        let start = runs.last().map_or(0, |run| run.end);
        for offset in 0..length {
            let reading = |row: usize| {
                (
                    start + offset,
                    *series.site(row),
                    residual[(row, 0)],
                    series.variance(row),
                )
            };
            chosen.extend(
                around(series, first + offset, centre, BLOCK_ROWS / length)
                    .into_iter()
                    .map(reading),
            );
        }
        runs.push(start..start + length);
    }
    let steps = runs[BLOCKS - 1].end;
    let mut chosen = comm.concat(chosen);
    chosen.sort_by_key(|reading| reading.0);
    let part = Series {
        origins: vec![0; BLOCKS],
        runs,
        variances: series
            .variances
            .as_ref()
            .map(|_| chosen.iter().map(|reading| reading.3).collect()),
        ..Series::listing(
            steps,
            chosen
                .iter()
                .map(|reading| (reading.0, reading.1))
                .collect(),
            Vec::new(),
        )
    };
    (
        part.into(),
        Mat::from_fn(chosen.len(), 1, |row, _| chosen[row].2),
    )
}
