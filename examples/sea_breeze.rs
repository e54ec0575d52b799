//! A component from outside the crate: a sea breeze, which swings back and
//! forth with a period of its own. It is summed with a drifting field, fitted,
//! saved and forecast.
//!
//!     cargo run --release --example sea_breeze

use std::f64::consts::TAU;

use driftfield::{Component, Covariance, Dual, Parameter, Parameters, Part};
use driftfield::{Data, Field, Formula, Model, Simulation, Table, Targets};
use driftfield::{Real, Result, Scalar, Start};

const SD: Scalar = Scalar("sd");
const RANGE: Scalar = Scalar("range");
const PERIOD: Scalar = Scalar("period");

/// C(h, u) = sd² exp(−2‖h‖/range) exp(−|u|/(4 period)) cos(2πu/period).
#[derive(Debug)]
struct Breeze;

impl Component for Breeze {
    fn name(&self) -> &str {
        "breeze"
    }

    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        let Start { extent, step, .. } = *start;
        vec![
            Parameter::sd(SD, start.scales.sd),
            Parameter::positive(RANGE, extent, [0.01 * extent, 100.0 * extent]),
            Parameter::positive(PERIOD, 10.0 * step, [2.0 * step, 1e3 * step]),
        ]
    }

    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let variance = at.read(SD)?.powi(2);
        let kappa = 2.0 / at.read(RANGE)?;
        let period = at.read(PERIOD)?;
        Ok(Covariance::new(move |lag| {
            let cycles = lag.time / period;
            let swing = (-cycles / 4.0).exp() * (TAU * cycles).sin_cos().1;
            vec![Part::matern(variance * swing, kappa, 0.5.into())]
        }))
    }
}

fn main() -> Result<()> {
    let formula = Formula::new().field(Field::drifting()).plus(Breeze);

    // Ten days of hourly readings at 12 stations, with a period of 12 hours.
    let spread = |ratio: f64| {
        (1..=12)
            .map(|k| 50.0 * (f64::from(k) * ratio).fract())
            .collect()
    };
    let stations = Table::new("stations")
        .with_numbers("x", spread(0.754_877_666))?
        .with_numbers("y", spread(0.569_840_291))?
        .with_numbers("time", vec![0.0; 12])?
        .with_numbers("value", spread(0.3))?;
    let truth = (formula.clone())
        .fix("kappa", &[0.1])
        .fix("c", &[0.03])
        .fix("gamma", &[0.24, 0.0])
        .fix("tau", &[0.07])
        .fix("noise_sd", &[0.1])
        .fix("breeze.sd", &[1.0])
        .fix("breeze.range", &[150.0])
        .fix("breeze.period", &[12.0]);
    let truth = truth.fit(&Data::new(stations))?;
    let mut simulation = Simulation::default();
    simulation.steps = Some(240);
    simulation.conditional = false;
    simulation.noisy = true;
    let mut readings = Table::default();
    truth.simulate(&simulation, |member| {
        readings = member;
        Ok(())
    })?;

    let model = formula.fit(&Data::new(readings))?;
    println!("{}", model.report());

    // The file holds the breeze's parameters, and the formula has its code.
    let file = std::env::temp_dir().join("sea_breeze.json");
    model.save(&file)?;
    let model = Model::load_with(&file, &formula)?.by_component();
    let forecast = model.forecast(12, &Targets::Stations)?;
    let breeze = forecast.numbers("mean_breeze")?;
    println!("The breeze at the first station, hour by hour:");
    breeze
        .iter()
        .step_by(12)
        .for_each(|mean| println!("{mean:6.2}"));
    Ok(())
}
