//! Counts, zeros and heavy tails, with totals and the parameters' own uncertainty.

mod fits;
mod laplace;
mod totals;

use super::*;

/// Each response with its own parameters.
const RESPONSES: [&str; 8] = [
    "model.response=student parameters.noise_sd=0.4 parameters.df=4",
    "model.response=censored data.floor=0.2 data.ceiling=1.8 parameters.noise_sd=0.4",
    "model.response=binomial data.trials=trials",
    "model.response=poisson data.offset=effort",
    "model.response=negative-binomial parameters.dispersion=3",
    "model.response=gamma parameters.shape=5",
    "model.response=tweedie parameters.dispersion=0.8 parameters.power=1.4",
    "model.response=delta-gamma parameters.shape=5 parameters.presence_intercept=1 parameters.presence_slope=1.3",
];

/// A field with a range of 8 and an sd of 0.8, which moves at (1.5, -0.5).
const DRIFTING: &str = "model.alpha=0 model.alpha_s=2 parameters.kappa=0.354 parameters.c=4 \
     parameters.gamma=[6,-2] parameters.tau=1.42";
const AT_REST: &str = "model.dynamics=autoregressive model.static_field=true parameters.range=6 \
     parameters.sd=0.6 parameters.decay=2 parameters.static.range=9 parameters.static.sd=0.5";

/// A response's keys without its parameters.
fn unknown(settings: &str) -> String {
    let kept = settings
        .split_whitespace()
        .filter(|setting| !setting.starts_with("parameters."));
    flags(&Vec::from_iter(kept).join(" "))
}

impl Folder {
    /// Writes `data.csv`: readings at scattered stations from the model that these settings give in full.
    fn readings(&self, [stations, steps]: [usize; 2], settings: &str, seed: u64) {
        let line = |row: usize, value: f64| {
            let k = (row % stations + 1) as f64;
            let [x, y] =
                [0.754_877_666, 0.569_840_291].map(|ratio: f64| 12.0 * (k * ratio).fract());
            let [effort, depth] = [1.0, 2.3].map(|rate: f64| (rate * row as f64).sin());
            format!(
                "{x:.3},{y:.3},{},{},{effort:.3},{depth:.3},{},{value}\n",
                row / stations,
                5 + row % 7,
                u8::from(row % 7 == 3)
            )
        };
        let write = |values: Vec<f64>| {
            let rows: String = values
                .into_iter()
                .enumerate()
                .map(|(row, value)| line(row, value))
                .collect();
            self.write(
                "data.csv",
                format!("x,y,time,trials,effort,depth,test,value\n{rows}"),
            );
        };
        let level = if settings.contains("censored") || settings.contains("student") {
            0.5
        } else {
            2.0
        };
        write(
            (0..stations * steps)
                .map(|row| level + (row % 5 % 2) as f64)
                .collect(),
        );
        // The model needs only the places, and a mode for every row would take seconds.
        self.draw(
            "drawn.csv",
            "data.csv",
            &format!("{settings} data.until=2"),
            seed,
        );
        write(self.table("drawn.csv").numbers("value").unwrap());
    }

    fn column(&self, file: &str, name: &str) -> Vec<f64> {
        self.table(file).numbers(name).unwrap()
    }
}
