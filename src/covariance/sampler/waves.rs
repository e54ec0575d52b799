//! Fields as sums of random plane waves. The covariance is exact, and the law is Gaussian in the limit of many waves.

use std::f64::consts::TAU;
use std::ops::Range;

use faer::prelude::*;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rand_distr::{Distribution, Gamma};
use rayon::prelude::*;

use crate::data::{Series, Site};
use crate::engine::plan::{Job, Simulator};
use crate::error::Result;
use crate::family::noise::Noise;
use crate::family::{Draws, Equation, Sampler};
use crate::linalg::{dense, dot, gaussian};
use crate::mesh::Point;
use crate::parameters::Parameters;

/// A field has this many lots of this many waves.
const LOTS: usize = 16;
const LOT: usize = 256;

/// √2 height cos(number·(s − drift t) + phase), less a phase that is uniform.
pub struct Wave {
    pub number: Point,
    /// The distance travelled in a step.
    pub drift: Point,
    /// The height and the phase at each step, for each variable in turn.
    pub course: Vec<(f64, f64)>,
}

pub type Waves = Box<dyn Fn(&mut ChaCha8Rng) -> Wave + Send + Sync>;

/// A covariance that is the covariance of one random wave.
pub trait Spectrum {
    fn waves(&self, at: &Parameters, steps: usize, simulator: Simulator) -> Result<Waves>;
}

/// A draw from the Gamma law with this shape and a rate of one.
pub fn gamma(shape: f64, random: &mut ChaCha8Rng) -> f64 {
    Gamma::new(shape, 1.0).map_or(0.0, |law| law.sample(random).max(1e-200))
}

/// Takes the wavenumbers of an isotropic field to those of one with the anisotropy H.
pub fn stretch(at: &Parameters) -> impl Fn(Point) -> Point + use<> {
    let ([_, xy, yy], determinant) = Equation::tensor(at);
    move |[a, b]| [a * (yy / determinant).sqrt(), (b - a * xy / determinant.sqrt()) / yy.sqrt()]
}

/// Adds one lot of waves to a column of the draws.
fn add_lot(series: &Series, run: &Range<usize>, lot: &[(Wave, f64)], draws: &mut Draws, column: usize) {
    let (steps, origin) = (run.len(), series.sites[0].point);
    let variables = lot[0].0.course.len() / series.longest_run();
    // A cosine of a sum is a product of a part in space and a part in time.
    let mut in_time = Mat::zeros(2 * LOT, steps * variables);
    in_time.par_col_iter_mut().enumerate().for_each(|(k, mut out)| {
        for (l, (wave, offset)) in lot.iter().enumerate() {
            let (height, phase) = wave.course[k];
            let (sin, cos) =
                (phase + offset - dot(&wave.number, &wave.drift) * (k / variables) as f64).sin_cos();
            (out[2 * l], out[2 * l + 1]) = (height * cos, -height * sin);
        }
    });
    let in_space = |site: &Site| {
        let from = [site.point[0] - origin[0], site.point[1] - origin[1]];
        let mut parts = Vec::with_capacity(2 * LOT);
        lot.iter()
            .map(|(wave, _)| dot(&wave.number, &from).sin_cos())
            .for_each(|(sin, cos)| parts.extend([cos, sin]));
        parts
    };
    let (scale, entries) = ((2.0 / (LOTS * LOT) as f64).sqrt(), series.rows.count() + series.targets.count());
    let course = |step: usize, site: usize| step * variables + usize::from(series.sites[site].variable);
    if series.sites.len() * steps > 50 * entries {
        // Sensors that move visit few of the table's cells.
        return draws.add(series, run, column, |step, site| {
            scale * dense::dot(&in_space(&series.sites[site]), in_time.col_as_slice(course(step, site)))
        });
    }
    const BAND: usize = 512;
    let band = |sites: &[Site]| {
        let parts: Vec<f64> = sites.iter().flat_map(in_space).collect();
        dense::product(MatRef::from_row_major_slice(&parts, sites.len(), 2 * LOT), in_time.as_ref())
    };
    let table: Vec<Mat<f64>> = series.sites.par_chunks(BAND).map(band).collect();
    draws
        .add(series, run, column, |step, site| scale * table[site / BAND][(site % BAND, course(step, site))]);
}

pub fn sampler(spectrum: &dyn Spectrum, job: &Job) -> Result<Sampler> {
    let (series, at) = (job.series.clone(), job.at.clone());
    let cells = (series.longest_run() * at.get("sd").map_or(1, <[f64]>::len)) as f64;
    let table =
        (series.sites.len() as f64 * cells).min(50.0 * (series.rows.count() + series.targets.count()) as f64);
    job.solver.memory().check(
        64.0 * LOT as f64 * cells + 16.0 * table,
        "simulating by waves",
        "ask for fewer steps",
    )?;
    let waves = spectrum.waves(&at, series.longest_run(), job.solver.simulation)?;
    Ok(Box::new(move |generators| {
        let mut draws = Draws::zeros(&series, generators.len());
        for (column, random) in generators.iter_mut().enumerate() {
            for run in &series.runs {
                for _ in 0..LOTS {
                    let lot: Vec<_> =
                        (0..LOT).map(|_| (waves(random), random.random_range(0.0..TAU))).collect();
                    add_lot(&series, run, &lot, &mut draws, column);
                }
                let mut own = std::collections::HashMap::new();
                for (station, site) in series.sites.iter().filter_map(|site| Some((site.station?, site))) {
                    let Noise { station_sd: sd, station_correlation: rho, .. } =
                        Noise::of(&at, site.variable.into());
                    let first = sd * gaussian(random);
                    let next = |x: &f64| Some(rho * x + sd * (1.0 - rho * rho).sqrt() * gaussian(random));
                    own.insert(
                        station,
                        std::iter::successors(Some(first), next).take(run.len()).collect::<Vec<_>>(),
                    );
                }
                draws.add(&series, run, column, |step, site| {
                    series.sites[site].station.map_or(0.0, |k| own[&k][step])
                });
            }
        }
        draws
    }))
}
