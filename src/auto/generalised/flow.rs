//! Whether the field drifts, and how, from a Gaussian pilot on the working residuals.
//!
//! Those are one Newton step in each reading's own η, so the pilot is the first step of
//! Laplace's method, at the cost of a Gaussian fit.

use super::start::Start;
use crate::auto::structure::Selection;
use crate::data::Record;
use crate::error::{Error, Result};
use crate::formula::{Field, Formula, Open, Velocity};
use crate::infer::Problem;
use crate::latent::Guess;
use crate::parameter::Scales;

pub struct Drift {
    /// α and α_S.
    pub orders: (f64, f64),
    pub guess: Guess,
}

/// `None` if the pilot breaks down, or if a flow is not `required` and does not pay.
pub fn find(
    problem: &Problem,
    start: &Start,
    required: bool,
    reasons: &mut Vec<String>,
) -> Result<Option<Drift>> {
    let written = problem.formula;
    let is_still = written.fields[0].velocity == Some(Velocity::None);
    let mut formula = Formula {
        fields: vec![Field {
            velocity: is_still.then_some(Velocity::None),
            ..Field::drifting()
        }],
        domain: written.domain.clone(),
        time: written.time.clone(),
        monitor: written.monitor.clone(),
        ..Formula::new()
    };
    formula.solver = formula.solver.local();
    formula.solver.memory_gb = written.solver.memory_gb;
    let record = Record {
        values: start.residuals.clone(),
        covariates: Vec::new(),
        levels: Vec::new(),
        variances: None,
        ..problem.sample.record.clone()
    };
    let dataset = problem.dataset.under(formula);
    let search = |reasons| {
        let mut pilot = dataset.problem(record)?;
        // At fixed places, this takes up a static field.
        let station_noise = pilot.is_long_network();
        pilot.sample.station_noise = station_noise;
        pilot.refresh()?;
        Selection::thorough(
            &pilot,
            Open {
                station_noise,
                ..Open::default()
            },
        )
        .drifting_field(required, reasons)
    };
    let trial = match search(reasons) {
        Err(Error::Interrupted) => return Err(Error::Interrupted),
        found => found.ok().flatten(),
    };
    Ok(trial.map(|trial| {
        let equation = trial.structure.equations[0];
        let field = trial.guess.fields[0];
        let mut guess = start.guess.clone();
        // The residuals have a scale of their own, so only the noise's share carries over.
        guess.fields[0] = Scales {
            sd: guess.fields[0].sd,
            ..field
        };
        if written.response.has_identity_link() {
            guess.noise_sd = guess.fields[0].sd * (trial.guess.noise_sd / field.sd).clamp(0.1, 1.0);
        }
        Drift {
            orders: (equation.alpha, equation.alpha_s),
            guess,
        }
    }))
}
