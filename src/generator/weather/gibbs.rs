//! Draws of the latent field at a network, given what is known of it, by Gibbs
//! sampling.
//!
//! One pass forwards draws each unknown cell given those before it. That is
//! exact after the last datum. Up to there, further sweeps draw each cell given
//! all the others.

use std::collections::HashMap;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::margins::Rain;
use super::{Margin, Total, Weather};
use crate::data::{Record, Site};
use crate::error::Result;
use crate::generator::{DrawRequest, Drawer, Generator};
use crate::linalg::dense::dot;
use crate::linalg::gaussian;
use crate::solver::sampler::Autoregression;

/// The steps of data on each side of a target that a draw is conditioned on.
pub const MEMORY: usize = 10;
const SWEEPS: usize = 200;

/// What is known of a cell's score.
#[derive(Clone, Copy, PartialEq)]
enum Known {
    Nothing,
    Exactly(f64),
    AtMost(f64),
    /// It is rain above this threshold, and counts towards this total.
    Part(f64, usize),
}

/// A standard normal at or below a limit. In the tail it is by rejection from
/// an exponential law.
fn below(limit: f64, random: &mut ChaCha8Rng) -> f64 {
    // Robert's best rate, λ = (−limit + √(limit² + 4))/2. The proposal
    // z = limit − E/λ, with E ~ Exp(1), is accepted with probability
    // exp(−(z + λ)²/2).
    let rate = (-limit + (limit * limit + 4.0).sqrt()) / 2.0;
    loop {
        let z = if limit > 0.0 {
            gaussian(random)
        } else {
            limit + (1.0 - random.random::<f64>()).ln() / rate
        };
        if z <= limit
            && (limit > 0.0 || random.random::<f64>() <= (-0.5 * (z + rate).powi(2)).exp())
        {
            return z;
        }
    }
}

/// One run's cells. `totals` has each total's amount and its station's rain.
fn draw_run(
    filter: &Autoregression,
    known: &[Known],
    totals: &[(f64, Rain)],
    random: &mut ChaCha8Rng,
) -> Vec<f64> {
    let draw = |known: Known, (mean, sd): (f64, f64), random: &mut ChaCha8Rng| match known {
        Known::Exactly(score) => score,
        Known::AtMost(limit) => mean + sd * below((limit - mean) / sd, random),
        Known::Nothing | Known::Part(..) => mean + sd * gaussian(random),
    };
    let mut cells = Vec::with_capacity(known.len());
    let mut sums = vec![0.0; totals.len()];
    let informed = known
        .iter()
        .rposition(|&known| known != Known::Nothing)
        .map_or(0, |last| last + 1);
    for &known in &known[..informed] {
        cells.push(draw(known, filter.next(&cells), random));
        if let Known::Part(threshold, total) = known {
            sums[total] += totals[total].1.amount(cells[cells.len() - 1] - threshold);
        }
    }
    let innovation = |cell: usize| {
        dot(
            filter.innovation(cell).1,
            &cells[filter.innovation(cell).0..],
        )
    };
    let mut innovations: Vec<f64> = (0..informed).map(innovation).collect();
    let unknown: Vec<usize> = (0..informed)
        .filter(|&cell| !matches!(known[cell], Known::Exactly(_)))
        .collect();
    for sweep in 1..=SWEEPS {
        // A total is a soft constraint that tightens to 2% over the first two
        // thirds of the sweeps.
        let tolerance = 0.02_f64.powf((1.5 * sweep as f64 / SWEEPS as f64).min(1.0));
        for &cell in &unknown {
            // The innovations e = L x are standard normal. With l the cell's
            // column of L, x_i given the rest is N(x_i − lᵀe/lᵀl, 1/lᵀl).
            let weights = filter.influence(cell, informed);
            let precision = dot(weights, weights);
            let own = &mut innovations[cell..cell + weights.len()];
            let score = draw(
                known[cell],
                (
                    cells[cell] - dot(weights, own) / precision,
                    precision.sqrt().recip(),
                ),
                random,
            );
            if let Known::Part(threshold, total) = known[cell] {
                let (wanted, rain) = totals[total];
                let sum = sums[total] + rain.amount(score - threshold)
                    - rain.amount(cells[cell] - threshold);
                let misfit = |sum: f64| {
                    0.5 * ((sum / wanted + 0.05).ln() - 1.05_f64.ln()).powi(2) / tolerance.powi(2)
                };
                // Metropolis-Hastings: the proposal is the conditional law
                // without the total, so it is accepted with probability
                // min(1, exp(old misfit − new misfit)).
                if random.random::<f64>().ln() > misfit(sums[total]) - misfit(sum) {
                    continue;
                }
                sums[total] = sum;
            }
            // e ← e + l Δx_i.
            own.iter_mut()
                .zip(weights)
                .for_each(|(innovation, weight)| *innovation += weight * (score - cells[cell]));
            cells[cell] = score;
        }
    }
    while cells.len() < known.len() {
        cells.push(draw(Known::Nothing, filter.next(&cells), random));
    }
    cells
}

/// The sites of a request, and the rain beside each that lacks it, since a wet
/// day decides the other margins.
struct Network {
    sites: Vec<Site>,
    margins: Vec<Margin>,
    /// For each site, the one with its station's rain.
    gauges: Vec<Option<usize>>,
}

impl Network {
    fn new(
        weather: &Weather,
        DrawRequest {
            series,
            rows,
            targets,
            ..
        }: &DrawRequest,
    ) -> Self {
        let mut places = vec![0; series.sites.len()];
        let mut sites = series.sites.clone();
        for (schedule, record) in [(&series.rows, rows), (&series.targets, targets)] {
            schedule
                .sites
                .iter()
                .zip(&record.stamps)
                .for_each(|(&site, stamp)| places[site as usize] = stamp.site as usize);
        }
        let mut record: Record = targets.blank();
        let gauge = |site: usize| {
            let wanted = Site {
                variable: weather.rain?,
                ..sites[site]
            };
            sites.iter().position(|other| *other == wanted).or_else(|| {
                places.push(record.places.len());
                record.places.push(crate::data::Place {
                    variable: wanted.variable,
                    ..record.places[places[site]].clone()
                });
                sites.push(wanted);
                Some(sites.len() - 1)
            })
        };
        let gauges = (0..series.sites.len()).map(gauge).collect();
        let margins = weather.margins(&record);
        Self {
            sites,
            margins: places
                .into_iter()
                .map(|place| margins[place].clone())
                .collect(),
            gauges,
        }
    }

    fn rain(&self, site: usize) -> Option<Rain> {
        if let Margin::Rain(rain) = self.margins[site] {
            Some(rain)
        } else {
            None
        }
    }
}

pub fn drawer<'a>(
    weather: &'a Weather,
    request: DrawRequest<'a>,
    totals: &'a [Total],
) -> Result<Drawer<'a>> {
    let network = Network::new(weather, &request);
    let DrawRequest {
        series,
        rows,
        targets,
        at,
        memory,
    } = request;
    let m = network.sites.len();
    let filter = Autoregression::new(
        |lags| weather.kernel(&crate::linalg::Linearised::constant(at.clone()), lags),
        &network.sites,
        [(24 * m).min(800), series.longest_run()],
        memory,
    )?;
    let cells = |schedule: &crate::data::Schedule| {
        schedule
            .entries()
            .map(|(step, site)| step * m + site)
            .collect::<Vec<_>>()
    };
    let row_cells = cells(&series.rows);
    let target_cells = cells(&series.targets);
    let mut known = vec![Known::Nothing; series.steps() * m];
    for (&cell, reading) in row_cells.iter().zip(weather.readings(rows)) {
        known[cell] = if reading.censored {
            Known::AtMost(reading.value)
        } else {
            Known::Exactly(reading.value)
        };
    }
    let observed: HashMap<usize, f64> = row_cells
        .into_iter()
        .zip(rows.values.iter().copied())
        .collect();
    let waves: Vec<[f64; 3]> = series
        .clock()
        .into_iter()
        .map(|step| weather.wave(targets, step))
        .collect();
    let mut amounts = Vec::new();
    for (number, total) in totals.iter().enumerate() {
        let rain = network
            .rain(target_cells[total.targets[0]] % m)
            .expect("totals are of rain");
        for cell in total.targets.iter().map(|&target| target_cells[target]) {
            let threshold = rain.threshold.at(waves[cell / m]);
            known[cell] = if total.amount > 0.0 {
                Known::Part(threshold, number)
            } else {
                Known::AtMost(threshold)
            };
        }
        amounts.push((total.amount, rain));
    }

    Ok(Box::new(move |random| {
        let scores: Vec<f64> = series
            .runs
            .iter()
            .flat_map(|run| {
                draw_run(
                    &filter,
                    &known[run.start * m..run.end * m],
                    &amounts,
                    random,
                )
            })
            .collect();
        let excess = |cell: usize| {
            network.rain(cell % m).map_or(0.0, |rain| {
                scores[cell] - rain.threshold.at(waves[cell / m])
            })
        };
        let value = |&cell: &usize| match (observed.get(&cell), &network.margins[cell % m]) {
            (Some(&value), _) => value,
            (_, Margin::Rain(rain)) => rain.amount(excess(cell)),
            (_, Margin::Normal(normals)) => {
                let state = network.gauges[cell % m]
                    .map_or(2, |gauge| usize::from(excess(cell / m * m + gauge) > 0.0));
                weather.transforms[usize::from(network.sites[cell % m].variable)]
                    .back(normals[state].value(waves[cell / m], scores[cell]))
            }
        };
        let mut values: Vec<f64> = target_cells.iter().map(value).collect();
        // What is left of each total's misfit is scaled away. One with no rain
        // at all falls in its likeliest step.
        for Total { targets, amount } in totals.iter().filter(|total| total.amount > 0.0) {
            let sum: f64 = targets.iter().map(|&k| values[k]).sum();
            let likeliest = targets
                .iter()
                .copied()
                .max_by(|&a, &b| excess(target_cells[a]).total_cmp(&excess(target_cells[b])));
            targets.iter().for_each(|&k| {
                values[k] = amount
                    * if sum > 0.0 {
                        values[k] / sum
                    } else {
                        f64::from(Some(k) == likeliest)
                    }
            });
        }
        values
    }))
}
