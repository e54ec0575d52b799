//! Records as they come from the field, simulated so that the truth is known.

mod designs;
mod exports;
mod joins;
mod power;
mod quantities;
mod recovery;
mod sensors;
mod times;
mod updates;
mod vectors;
mod weather;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::*;

/// A range of 50, a decay time of 5 and this velocity.
const FIELD: &str = "model.family=continuum model.alpha=0 model.alpha_s=2 mean.terms=[] \
     parameters.kappa=0.0566 parameters.c=5 parameters.gamma=[40,15] parameters.tau=1 \
     parameters.noise_sd=1 model.outliers=ignore";
const FLOW: [f64; 2] = [8.0, 3.0];
const NOISE: f64 = 0.15;

#[derive(Clone, Copy, Debug)]
struct Reading {
    station: usize,
    x: f64,
    y: f64,
    time: f64,
    value: f64,
}

#[derive(Clone)]
struct Network(Vec<Reading>);

impl Network {
    /// Stations at random on a square of side 100, with no values yet.
    fn laid_out(stations: usize, steps: usize, seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut coordinate = || f64::from(random.random_range(0..1000)) / 10.0;
        let places = Vec::from_iter((0..stations).map(|_| [coordinate(), coordinate()]));
        let reading = |k: usize| Reading {
            station: k % stations,
            x: places[k % stations][0],
            y: places[k % stations][1],
            time: (k / stations) as f64,
            value: (k as f64).sin(),
        };
        Self((0..stations * steps).map(reading).collect())
    }

    /// The same places and times, with a field of unit variance and its noise.
    fn drawn(mut self, settings: &str, seed: u64) -> Self {
        let settings = config(&format!("{FIELD} {settings} solver.seed={seed}")).fix(["all"]);
        let model =
            driftfield::fit(&self.only(|reading| reading.time < 2.0).data(), &settings).unwrap();
        let sd = serde_json::to_value(model.report()).unwrap()["derived"]["sd"].as_f64();
        let mut simulation = Simulation::default();
        simulation.targets = Targets::At(self.data());
        simulation.conditional = false;
        let mut random = ChaCha8Rng::seed_from_u64(seed + 1000);
        let take = |member: Table| {
            for (reading, field) in self.0.iter_mut().zip(member.numbers("value")?) {
                let noise: f64 = random.sample(StandardNormal);
                reading.value = field / sd.unwrap() + NOISE * noise;
            }
            Ok(())
        };
        model.simulate(&simulation, take).unwrap();
        self
    }

    fn new(stations: usize, steps: usize, seed: u64) -> Self {
        Self::laid_out(stations, steps, seed).drawn("", seed)
    }

    fn changed(&self, change: impl Fn(&mut Reading)) -> Self {
        let mut changed = self.clone();
        changed.0.iter_mut().for_each(change);
        changed
    }

    fn only(&self, keep: impl Fn(&Reading) -> bool) -> Self {
        Self(self.0.iter().copied().filter(keep).collect())
    }

    fn column(&self, of: impl Fn(&Reading) -> f64) -> Vec<f64> {
        self.0.iter().map(of).collect()
    }

    fn table(&self) -> Table {
        let columns = [
            self.column(|own| own.x),
            self.column(|own| own.y),
            self.column(|own| own.time),
            self.column(|own| own.value),
        ];
        let names = self.0.iter().map(|own| format!("S{}", own.station));
        table(&columns).with_text("station", names).unwrap()
    }

    fn data(&self) -> Data {
        Data::new(self.table())
    }

    fn save(&self, folder: &Folder, name: &str) {
        self.table().write(folder.path(name)).unwrap();
    }

    /// A table under this header, with each reading's line as `line` writes it.
    fn text(&self, header: &str, line: impl Fn(&Reading) -> String) -> String {
        let lines = self.0.iter().map(|own| line(own) + "\n");
        format!("{header}\n{}", String::from_iter(lines))
    }

    /// The report of a fit, as JSON.
    fn fit(&self, settings: &str) -> Value {
        let model = driftfield::fit(&self.data(), &config(settings)).unwrap();
        serde_json::to_value(model.report()).unwrap()
    }
}

/// How far a fit's velocity is from the truth.
fn flow_error(fit: &Value) -> f64 {
    let velocity = numbers(&fit["derived"]["velocity"]);
    (velocity[0] - FLOW[0]).hypot(velocity[1] - FLOW[1])
}

/// The warning of this check, if there is one.
fn warning(report: &Value, check: &str) -> Option<String> {
    let warnings = report["warnings"].as_array().unwrap().iter();
    let mut texts = warnings.map(|warning| warning.as_str().unwrap().to_string());
    texts.find(|text| text.starts_with(&format!("{check}:")))
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The log-likelihood of some files under the field that they were drawn from.
#[track_caller]
fn loglik(folder: &Folder, line: &str) -> f64 {
    folder.run(&format!("loglik {line} {}", flags(FIELD)))["loglik"]
        .as_f64()
        .unwrap()
}

/// A reading as `station,x,y,time,value`.
fn line(own: &Reading) -> String {
    format!(
        "S{},{},{},{},{}",
        own.station, own.x, own.y, own.time, own.value
    )
}

const HEADER: &str = "station,x,y,time,value";
