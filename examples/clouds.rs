//! Simulates clouds that cross a solar plant, and writes what its 40 sensors
//! would log to `clouds.csv`. Then it estimates their motion from that file
//! alone, and scores the forecasts.
//!
//!     cargo run --release --example clouds

use driftfield::{Config, Data, Simulation, Split, Table, Targets};

/// In metres and seconds: a clear-sky index with a range of 900 m that moves at
/// (12, 5) m/s.
const CLOUDS: &str = r#"
    model = { family = "continuum", alpha = 1, alpha_s = 1 }
    parameters = { kappa = 3.14e-3, c = 0.02, gamma = [0.24, 0.1], tau = 2.4e-3, noise_sd = 0.01 }
    time = { step = 10 }
"#;

fn main() -> driftfield::Result<()> {
    // A model needs some data to say where its sensors are. One clear reading
    // at each will do.
    let spread = |ratio: f64| {
        (1..=40)
            .map(|k| (1500.0 * (f64::from(k) * ratio).fract()).round())
            .collect()
    };
    let sensors = Table::new("sensors")
        .with_text("station", (1..=40).map(|k| format!("P{k}")))?
        .with_numbers("x", spread(0.754_877_666))?
        .with_numbers("y", spread(0.569_840_291))?
        .with_numbers("time", vec![0.0; 40])?
        .with_numbers("value", vec![0.8; 40])?;
    let truth = driftfield::fit(&Data::new(sensors), &Config::parse(CLOUDS)?.fix(["all"]))?;

    let mut simulation = Simulation::default();
    simulation.targets = Targets::Stations;
    simulation.steps = Some(150);
    simulation.conditional = false;
    truth.simulate(&simulation, |member| member.write("clouds.csv"))?;

    let split = Split::Rolling("900".into(), vec![1, 2, 3]);
    println!(
        "{}",
        driftfield::validate(&Data::read("clouds.csv")?, &Config::default(), &split)?
    );
    println!(
        "The clouds were simulated at {:?} m/s.",
        truth.report().derived.velocity
    );
    Ok(())
}
