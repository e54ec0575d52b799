//! Linear algebra, derivatives, special functions and summaries of samples, with
//! no model in them.

pub mod dense;
pub mod dissection;
mod dual;
pub mod fourier;
mod gaps;
pub mod krylov;
mod lu;
pub mod nearest;
pub mod packed;
mod panel;
mod real;
mod sparse;
pub mod special;
mod supernodal;
pub mod tape;
mod tridiagonal;

pub use dual::{Dual, Linearised};
pub use gaps::Gaps;
pub use lu::{Lu, LuPattern, minimum_degree};
pub use panel::{Panel, dispatch};
pub use real::Real;
pub use sparse::{Pattern, Sparse};
pub use supernodal::Supernodal;
pub use tridiagonal::BlockTridiagonal;

/// The inner product of two slices.
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The mean and the standard deviation, over n, of a non-empty sample.
pub fn moments(sample: impl Iterator<Item = f64> + Clone) -> (f64, f64) {
    let count = sample.clone().count() as f64;
    let mean = sample.clone().sum::<f64>() / count;
    (
        mean,
        (sample.map(|x| (x - mean).powi(2)).sum::<f64>() / count).sqrt(),
    )
}

/// The variance over n − 1, or zero for fewer than two values.
pub fn sample_variance(sample: impl Iterator<Item = f64> + Clone) -> f64 {
    match sample.clone().count() as f64 {
        ..2.0 => 0.0,
        count => moments(sample).1.powi(2) * count / (count - 1.0),
    }
}

/// A sample's mean over its standard error.
pub fn t_statistic(sample: impl Iterator<Item = f64> + Clone) -> f64 {
    let (mean, sd) = moments(sample.clone());
    mean * (sample.count() as f64 - 1.0).sqrt() / sd.max(f64::MIN_POSITIVE)
}

/// A draw from the standard normal distribution.
pub fn gaussian(generator: &mut impl rand::Rng) -> f64 {
    rand_distr::Distribution::sample(&rand_distr::StandardNormal, generator)
}

/// A gamma variable of unit scale, which is zero if its shape is.
pub fn draw_gamma(shape: f64, generator: &mut impl rand::Rng) -> f64 {
    let law = rand_distr::Gamma::new(shape, 1.0);
    law.map_or(0.0, |law| rand_distr::Distribution::sample(&law, generator))
}

/// The value below which lies the fraction `p` of a non-empty sample.
pub fn quantile(mut sample: Vec<f64>, p: f64) -> f64 {
    let rank = ((sample.len() - 1) as f64 * p).round() as usize;
    *sample.select_nth_unstable_by(rank, f64::total_cmp).1
}

/// Stream number `index` of the generator with this seed. Work that takes one
/// stream for each task draws the same numbers on any number of threads.
pub fn stream(seed: u64, index: u64) -> rand_chacha::ChaCha8Rng {
    let mut generator = <rand_chacha::ChaCha8Rng as rand::SeedableRng>::seed_from_u64(seed);
    generator.set_stream(index);
    generator
}
