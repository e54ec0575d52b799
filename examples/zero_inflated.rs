//! A likelihood that is not Gaussian, defined outside the crate: Poisson counts, of which
//! some are lost and read as zero.
//!
//!     cargo run --release --example zero_inflated

use driftfield::{
    Data, Dual, Field, Formula, Likelihood, Parameter, Parameters, Random, Real, Response, Result,
    Scalar, Simulation, Start, Table, Targets,
};

/// π, the chance that a count is lost.
const LOST: Scalar = Scalar("lost");

#[derive(Debug)]
struct ZeroInflated;

/// The Poisson probabilities of 0, 1, 2 and so on.
fn poisson(mean: f64) -> impl Iterator<Item = f64> {
    (1..).scan(-mean, move |log_chance, count| {
        let next = *log_chance + (mean / f64::from(count)).ln();
        Some(std::mem::replace(log_chance, next).exp())
    })
}

impl Likelihood for ZeroInflated {
    fn name(&self) -> &str {
        "zero-inflated"
    }

    /// It takes whole numbers, and η is the logarithm of the Poisson mean μ.
    fn response(&self) -> Response {
        Response::Poisson
    }

    fn parameters(&self, _: &Start, _: usize) -> Vec<Parameter> {
        vec![Parameter::between(LOST, 0.1, [0.0, 0.9])]
    }

    fn log_density(
        &self,
        at: &Parameters<Dual>,
        _: usize,
        count: f64,
        eta: f64,
    ) -> Result<[Dual; 3]> {
        let (lost, mean) = (at.read(LOST)?, eta.exp());
        if count > 0.0 {
            // log p = log(1 − π) + yη − μ − log y!
            let factorial: f64 = (2..=count as u32).map(|k| f64::from(k).ln()).sum();
            let value = (1.0 - lost).ln() + (count * eta - mean - factorial);
            return Ok([value, (count - mean).into(), (-mean).into()]);
        }
        // p = π + (1 − π) exp(−μ), of which the second term has the share s.
        let true_zero = (1.0 - lost) * (-mean).exp();
        let share = true_zero / (lost + true_zero);
        // ∂ log p/∂η = −μs, and ∂² log p/∂η² = −μs + μ²s(1 − s).
        let slope = -mean * share;
        Ok([
            (lost + true_zero).ln(),
            slope,
            slope * (1.0 - mean * (1.0 - share)),
        ])
    }

    fn moments(&self, at: &Parameters, _: usize, [eta, variance]: [f64; 2]) -> Result<[f64; 2]> {
        // E y = (1 − π) E μ, and E y² = (1 − π) (E μ + E μ²).
        let kept = 1.0 - at.read(LOST)?;
        let mean = kept * (eta + variance / 2.0).exp();
        let square = mean + kept * (2.0 * (eta + variance)).exp();
        Ok([mean, square - mean * mean])
    }

    fn distribution(&self, at: &Parameters, count: f64, eta: f64) -> Result<[f64; 2]> {
        let lost = at.read(LOST)?;
        let up_to = |count: f64| match count < 0.0 {
            true => 0.0,
            false => lost + (1.0 - lost) * poisson(eta.exp()).take(count as usize + 1).sum::<f64>(),
        };
        Ok([up_to(count - 1.0), up_to(count)])
    }

    fn draw(&self, at: &Parameters, _: usize, etas: &mut [f64], random: &mut Random) -> Result<()> {
        let lost = at.read(LOST)?;
        for eta in etas {
            // The first count whose distribution function passes a uniform number.
            let mut left = (random.uniform() - lost) / (1.0 - lost);
            let is_short = |chance: &f64| {
                left -= chance;
                left > 0.0
            };
            *eta = poisson(eta.exp())
                .take(100_000)
                .take_while(is_short)
                .count() as f64;
        }
        Ok(())
    }
}

/// Twenty steps at 25 traps. The counts stand in until the first model draws its own.
fn traps(counts: impl Fn(usize) -> f64) -> Result<Data> {
    let column = |of: &dyn Fn(usize) -> usize| (0..500).map(|row| of(row) as f64).collect();
    let table = Table::new("traps")
        .with_numbers("time", column(&|row| row / 25))?
        .with_numbers("x", column(&|row| 10 * (row % 5)))?
        .with_numbers("y", column(&|row| 10 * (row / 5 % 5)))?
        .with_numbers("value", (0..500).map(counts).collect())?;
    Ok(Data::new(table))
}

fn main() -> Result<()> {
    let formula = || {
        Formula::new()
            .field(Field::drifting().orders(0, 2.0))
            .likelihood(ZeroInflated)
    };
    let truth = formula()
        .fix("kappa", &[0.08])
        .fix("c", &[4.0])
        .fix("gamma", &[24.0, 8.0])
        .fix("tau", &[0.15])
        .fix("lost", &[0.25])
        .fit(&traps(|row| (10 + row % 3) as f64)?)?;
    let mut simulation = Simulation::default();
    (simulation.steps, simulation.conditional, simulation.noisy) = (Some(20), false, true);
    let mut counts = Vec::new();
    truth.simulate(&simulation, |member| {
        counts = member.numbers("value")?;
        Ok(())
    })?;

    let model = formula().fit(&traps(|row| counts[row])?)?;
    println!("{}", model.report());
    let lost = model.report().parameters.read(LOST)?;
    let [east, north] = model.report().derived.velocity;
    println!("Lost: {lost:.2}, truth 0.25. Flow: ({east:.1}, {north:.1}), truth (6, 2).");
    assert!((lost - 0.25).abs() < 0.06 && (east - 6.0).hypot(north - 2.0) < 2.0);

    let forecast = model
        .with_quantiles(&[0.95])?
        .forecast(1, &Targets::Stations)?;
    let [mean, high] = [forecast.numbers("mean")?[12], forecast.numbers("q95")?[12]];
    println!("The middle trap will catch {mean:.1}, and no more than {high} in 19 cases of 20.");
    Ok(())
}
