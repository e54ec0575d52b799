//! A first guess at the field, from the data's lagged cross-correlations.

use std::f64::consts::TAU;

use crate::data::grid::{Stack, optical};
use crate::data::{Series, Wind};
use crate::latent::Guess;
use crate::mesh::geometry::distance;
use crate::mesh::{Bounds, Point};
use crate::parameter::Scales;

const LAGS: usize = 4;
/// Separations are pooled in a grid of this many cells each way from zero.
const CELLS: usize = 32;
const MOST_PAIRS: usize = 4_000_000;

/// The mean product of the pairs of readings in one cell.
#[derive(Clone, Copy, Default)]
struct Cell {
    separation: Point,
    covariance: f64,
    pairs: f64,
}

/// For each lag, the cells that hold a pair.
fn correlogram(series: &Series, residual: &[f64], extent: f64) -> Vec<Vec<Cell>> {
    let side = 2 * CELLS + 1;
    let point = |row: usize| series.site(row).point;
    let mut cells = vec![vec![Cell::default(); side * side]; LAGS];
    let mut pairs = 0;
    for (step, first) in series
        .runs
        .iter()
        .flat_map(|run| run.clone().map(|step| (step, run.start)))
    {
        for (lag, cells) in cells.iter_mut().enumerate().take(step - first + 1) {
            for (i, j) in series
                .rows
                .at(step)
                .flat_map(|i| series.rows.at(step - lag).map(move |j| (i, j)))
                .filter(|&(i, j)| i != j && series.site(i).variable == series.site(j).variable)
            {
                let h = [0, 1].map(|axis| point(i)[axis] - point(j)[axis]);
                let [x, y] = h.map(|h| {
                    ((h / extent).clamp(-1.0, 1.0) * CELLS as f64 + CELLS as f64 + 0.503) as usize
                });
                let cell = &mut cells[y * side + x];
                *cell = Cell {
                    separation: [cell.separation[0] + h[0], cell.separation[1] + h[1]],
                    covariance: cell.covariance + residual[i] * residual[j],
                    pairs: cell.pairs + 1.0,
                };
                pairs += 1;
            }
        }
        if pairs > MOST_PAIRS {
            break;
        }
    }
    let mean = |cell: &Cell| Cell {
        separation: cell.separation.map(|h| h / cell.pairs),
        covariance: cell.covariance / cell.pairs,
        ..*cell
    };
    cells
        .iter()
        .map(|cells| {
            cells
                .iter()
                .filter(|cell| cell.pairs > 0.0)
                .map(mean)
                .collect()
        })
        .collect()
}

/// Fits height × exp(−2 ‖h − centre‖ / range) to some cells: the height, and
/// the squares that it explains.
fn bump(cells: &[Cell], centre: Point, range: f64) -> (f64, f64) {
    let (product, square) =
        cells
            .iter()
            .fold((0.0, f64::MIN_POSITIVE), |(product, square), cell| {
                let shape = (-2.0 * distance(cell.separation, centre) / range).exp();
                (
                    product + cell.pairs * shape * cell.covariance,
                    square + cell.pairs * shape * shape,
                )
            });
    (product / square, product.max(0.0).powi(2) / square)
}

fn best<T>(candidates: impl Iterator<Item = T>, score: impl Fn(&T) -> f64) -> T {
    candidates
        .map(|candidate| (score(&candidate), candidate))
        .reduce(|a, b| if b.0 > a.0 { b } else { a })
        .expect("there are candidates")
        .1
}

/// The field that best matches the correlogram, with the peak of the lagged
/// correlations giving its velocity.
pub fn from_correlations(series: &Series, residual: &[f64], region: Bounds, step: f64) -> Guess {
    let extent = region.diagonal().max(f64::MIN_POSITIVE);
    let variance = residual.iter().map(|r| r * r).sum::<f64>() / residual.len() as f64;
    let cells = correlogram(series, residual, extent);
    let range = best(
        (-12..=2).map(|k| extent * (f64::from(k) / 2.0).exp2()),
        |&range| bump(&cells[0], [0.0; 2], range).1,
    );
    let ring = |k: i32| {
        let length = extent * (-f64::from(k) / 2.0).exp2();
        (0..24)
            .map(|j| f64::from(j) * TAU / 24.0)
            .map(move |angle| [length * angle.cos(), length * angle.sin()])
    };
    let explained = |shift: &Point| {
        (1..LAGS)
            .map(|lag| bump(&cells[lag], shift.map(|x| x * lag as f64), range).1)
            .sum()
    };
    let shift = best(
        std::iter::once([0.0; 2]).chain((1..15).flat_map(ring)),
        explained,
    );
    let sill = bump(&cells[0], [0.0; 2], range)
        .0
        .clamp(0.2 * variance, 0.95 * variance);
    let persistence = (bump(&cells[1], shift, range).0 / sill).clamp(0.1, 0.9);
    let field = Scales {
        sd: sill.sqrt(),
        decay: -step / persistence.ln(),
        velocity: shift.map(|x| x / step),
        ..Scales::at_rest(range)
    };
    Guess {
        noise_sd: (variance - sill).sqrt(),
        ..Guess::of_field(field)
    }
}

/// One field as the start for several. They share its variance and its flow,
/// from the smallest scale to the largest. Fields that started alike would have
/// the same gradient, and never part.
pub fn divided(guess: &Guess, count: usize) -> Guess {
    /// The ratio of each field's range and decay time to those of the one
    /// before.
    const RATIO: f64 = 4.0;
    let whole = guess.fields[0];
    let count = count.max(1);
    let part = |number: usize| {
        let factor = RATIO.powf(number as f64 - (count - 1) as f64 / 2.0);
        Scales {
            range: whole.range * factor,
            decay: whole.decay * factor,
            sd: whole.sd / (count as f64).sqrt(),
            ..whole
        }
    };
    Guess {
        fields: (0..count).map(part).collect(),
        ..guess.clone()
    }
}

/// The scale and the turn, in degrees clockwise, under which a wind best
/// explains the correlations at one step's lag.
pub fn from_wind(
    series: &Series,
    residual: &[f64],
    wind: &Wind,
    range: f64,
    step: f64,
) -> (f64, f64) {
    const PAIRS: usize = 100_000;
    let clock = series.clock();
    let extent = series.bounds().diagonal();
    let later: Vec<usize> = series
        .runs
        .iter()
        .flat_map(|run| run.clone().skip(1))
        .collect();
    let chosen: Vec<usize> = later
        .iter()
        .copied()
        .step_by(later.len().div_ceil(400).max(1))
        .collect();
    let mut pairs = Vec::new();
    for &now in &chosen {
        let some = |step: usize| {
            series.rows.at(step).step_by(
                series
                    .rows
                    .at(step)
                    .len()
                    .div_ceil((PAIRS / chosen.len()).isqrt())
                    .max(1),
            )
        };
        let points: Vec<Point> = some(now).map(|row| series.site(row).point).collect();
        for ((i, here), wind) in some(now)
            .zip(&points)
            .zip(wind.at(wind.leading_to(clock[now]), &points))
        {
            let pair = |j: usize| {
                (
                    [0, 1].map(|axis| here[axis] - series.site(j).point[axis]),
                    wind,
                    residual[i] * residual[j],
                )
            };
            pairs.extend(some(now - 1).map(pair));
        }
    }
    let pairs = series.comm.concat(pairs);
    let scales = (1..15).map(|k| extent * (-f64::from(k) / 2.0).exp2() / (wind.speed * step));
    let candidates = scales.flat_map(|scale| (-5..=6).map(move |k| (scale, 30.0 * f64::from(k))));
    best(candidates, |&(scale, turn): &(f64, f64)| {
        let (sin, cos) = turn.to_radians().sin_cos();
        let length = scale * step;
        let cell = |&([x, y], [u, v], covariance): &(Point, Point, f64)| Cell {
            separation: [
                x - length * (cos * u + sin * v),
                y - length * (cos * v - sin * u),
            ],
            covariance,
            pairs: 1.0,
        };
        bump(&pairs.iter().map(cell).collect::<Vec<_>>(), [0.0; 2], range).1
    })
}

/// A field that moves as a grid's images do, with a range of some cells.
pub fn from_images(stack: &Stack, steps: usize, residual: &[f64], step: f64) -> Guess {
    const RANGE: f64 = 12.0;
    const DECAY: f64 = 10.0;
    const NOISE: f64 = 0.2;
    const FRAMES: usize = 12;
    let lattice = &stack.grid.lattice;
    let pairs = stack.pairs(steps.saturating_sub(FRAMES)..steps);
    let drift = if pairs.is_empty() {
        [0.0; 2]
    } else {
        optical::uniform(&pairs)
    };
    let sd = crate::linalg::moments(residual.iter().copied()).1;
    let field = Scales {
        sd,
        decay: DECAY * step,
        velocity: lattice.length(drift).map(|length| length / step),
        ..Scales::at_rest(RANGE * (lattice.spacing[0] * lattice.spacing[1]).sqrt())
    };
    Guess {
        noise_sd: NOISE * sd,
        ..Guess::of_field(field)
    }
}
